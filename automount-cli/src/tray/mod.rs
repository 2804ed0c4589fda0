//! `automountctl tray`: shows the daemon's status as a menu, and sends what is chosen there as a request.

mod icon;
mod menu;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use automount_core::{
    Cancel, Error, ErrorKind, Handle, LoginSession, MountOptions, Notification, Result, Status,
    VolumeState, open_folder,
};

use self::icon::{Content, Icon};
use self::menu::{Action, Verb};
use crate::commands::Outcome;
use crate::context::Context;

/// Between two looks for a daemon that is not running, a panel that is not ready, or work whose end may come with no event.
const PAUSE: Duration = Duration::from_secs(1);

enum News {
    /// A daemon has come or gone.
    Daemon(Option<Handle>),
    Event,
    Chosen(Action),
    /// With the failure, if there was one and no notification has shown it.
    Done(Action, Option<String>),
    /// A new panel has not taken the icon.
    Refused,
    LoggedOut,
}

pub fn run(context: &Context) -> Outcome {
    if context.is_dry_run() {
        return Err(Error::new(ErrorKind::Invalid, "the tray has no dry run")
            .with_cure("leave out --dry-run and --from")
            .into());
    }
    let (news, inbox) = mpsc::channel();
    let mut icon = Icon::new(news.clone())?;
    watch_daemon(context.state_dir().map(Path::to_owned), news.clone());
    watch_login(news.clone());
    let (mut daemon, mut content, mut is_busy) = (None::<Handle>, Content::default(), false);
    let mut under_way: HashMap<Action, Cancel> = HashMap::new();
    loop {
        let first = if is_busy { inbox.recv_timeout(PAUSE).ok() } else { inbox.recv().ok() };
        for item in first.into_iter().chain(inbox.try_iter()) {
            match (item, &daemon) {
                (News::Daemon(handle), _) => daemon = handle,
                (News::Chosen(action), Some(daemon)) if !under_way.contains_key(&action) => {
                    let cancel = Cancel::new();
                    content.failure = None;
                    if action.verb != Verb::Open {
                        under_way.insert(action.clone(), cancel.clone());
                    }
                    start(action, daemon.clone(), cancel, news.clone());
                }
                (News::Done(action, failure), _) => {
                    under_way.remove(&action);
                    content.failure = failure.or(content.failure);
                }
                (News::Refused, _) => icon.remove(),
                (News::LoggedOut, _) => return Ok(ExitCode::SUCCESS),
                (News::Event | News::Chosen(_), _) => {}
            }
        }
        let status = daemon.as_ref().map_or_else(|| Ok(Status::default()), Handle::status);
        is_busy = status.as_ref().map_or(true, |status| {
            status.volumes.iter().any(|volume| volume.state == VolumeState::Working)
        });
        content.sections = menu::sections(&status.unwrap_or_default());
        content.failure.take_if(|_| content.sections.is_empty());
        // A dialog goes when its volume does.
        for (action, cancel) in &under_way {
            if !content.sections.iter().any(|section| section.actions.contains(action)) {
                cancel.cancel();
            }
        }
        is_busy |= icon.show(&content)?;
    }
}

fn watch_daemon(state_dir: Option<PathBuf>, news: Sender<News>) {
    let follow = move || -> Result<()> {
        let daemon = Handle::connect(state_dir.as_deref())?;
        let events = daemon.subscribe()?;
        let _ = news.send(News::Daemon(Some(daemon)));
        events.for_each(|_| drop(news.send(News::Event)));
        let _ = news.send(News::Daemon(None));
        Ok(())
    };
    std::thread::spawn(move || {
        let mut last_error = None;
        loop {
            let error = follow().err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                log::warn!("{error}, and the icon will appear");
            }
            last_error = error;
            std::thread::sleep(PAUSE);
        }
    });
}

/// The bus may outlive the desktop, and the next login would then have two icons.
fn watch_login(news: Sender<News>) {
    if let Some(login) =
        std::env::var_os("XDG_SESSION_ID").and_then(|_| LoginSession::current().ok())
    {
        std::thread::spawn(move || {
            login.wait_until_ended();
            let _ = news.send(News::LoggedOut);
        });
    }
}

fn start(action: Action, daemon: Handle, cancel: Cancel, news: Sender<News>) {
    std::thread::spawn(move || {
        let unshown = perform(&action, &daemon, &cancel).err().and_then(|error| {
            let text = format!("{}: {error}", action.failure());
            log::error!("{text}");
            Notification::show_failure(&action.failure(), &error).err().map(|_| text)
        });
        let _ = news.send(News::Done(action, unshown));
    });
}

fn perform(action: &Action, daemon: &Handle, cancel: &Cancel) -> Result<()> {
    let Action { verb, name, target, .. } = action;
    match verb {
        Verb::Open => open_folder(target),
        Verb::Mount => daemon.mount(target, &MountOptions::default()).map(drop),
        Verb::Unmount => daemon.unmount(target, false),
        Verb::Eject => daemon.eject(target, false),
        Verb::Unlock => match daemon.unlock_in_dialog(target, name, cancel) {
            Err(error) if error.kind() == ErrorKind::Cancelled => Ok(()),
            outcome => outcome.map(drop),
        },
    }
}
