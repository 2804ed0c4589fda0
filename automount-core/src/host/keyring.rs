//! Remembering a passphrase in the kernel's keyring of our user, which forgets it by itself.

use std::time::Duration;

use linux_keyutils::{KeyError, KeyPermissionsBuilder, KeyRing, KeyRingIdentifier, Permission};

use super::keys::Key;

fn find(name: &str) -> Result<linux_keyutils::Key, KeyError> {
    KeyRing::from_special_id(KeyRingIdentifier::User, false)?.search(name)
}

pub(crate) fn recall(name: &str) -> Option<Key> {
    find(name).and_then(|entry| entry.read_to_vec()).ok().map(Key::new)
}

pub(crate) fn forget(name: &str) {
    let _ = find(name).and_then(|entry| entry.invalidate());
}

/// It is made in this thread's own keyring, so that nobody can find it before it has its time limit.
pub(crate) fn remember(name: &str, key: &Key, time: Duration) -> Result<(), KeyError> {
    let own = KeyRing::from_special_id(KeyRingIdentifier::Thread, true)?;
    let entry = own.add_key(name, key.bytes())?;
    // A service does not possess its user's keyring.
    let permissions =
        KeyPermissionsBuilder::builder().posessor(Permission::ALL).user(Permission::ALL);
    // To the kernel, no seconds means for ever.
    let seconds = time.as_secs().clamp(1, i32::MAX as u64) as usize;
    let shared = entry
        .set_timeout(seconds)
        .and_then(|()| entry.set_perms(permissions.build()))
        .and_then(|()| KeyRing::from_special_id(KeyRingIdentifier::User, true)?.link_key(entry));
    own.unlink_key(entry).and(shared)
}
