//! Unlocking with a passphrase that a person types into a dialog.

use std::path::Path;

use super::client::{Handle, UnlockWith};
use crate::error::{ErrorKind, Result};
use crate::host::ask::{self, MOST_ANSWERS};
use crate::host::child::Cancel;
use crate::host::keys::is_wrong_key;
use crate::report::VolumeStatus;

impl Handle {
    /// Unlocks with the rule's key. If that has none, a pinentry dialog asks up to three times for the passphrase of
    /// `name`. `cancel` closes the dialog. If the person declines, the error is [`ErrorKind::Cancelled`].
    pub fn unlock_in_dialog(
        &self,
        device: impl AsRef<Path>,
        name: &str,
        cancel: &Cancel,
    ) -> Result<Vec<VolumeStatus>> {
        let mut outcome = self.unlock(&device, UnlockWith::Rule);
        for answers in 0..MOST_ANSWERS {
            match &outcome {
                Err(error) if answers == 0 && error.kind() == ErrorKind::Incomplete => {}
                Err(error) if answers > 0 && is_wrong_key(error) => {}
                _ => break,
            }
            let key = ask::in_dialog(name, answers > 0, cancel)?;
            outcome = self.unlock(&device, UnlockWith::Key(key));
        }
        outcome
    }
}
