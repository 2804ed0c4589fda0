//! The icon on the panel.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;

use automount_core::{Error, ErrorKind, Result};
use ksni::blocking::{Handle, TrayMethods};
use ksni::menu::StandardItem;
use ksni::{Category, MenuItem, OfflineReason};

use super::News;
use super::menu::{Action, Section, Verb};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Content {
    pub sections: Vec<Section>,
    /// A failure that no notification server would show.
    pub failure: Option<String>,
}

impl Content {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Not every panel hides an item that is passive, so with nothing to show there is no item at all.
pub struct Icon {
    item: Option<Handle<Item>>,
    news: Sender<News>,
    /// So that a missing panel is told of once.
    has_warned: Arc<AtomicBool>,
}

impl Icon {
    /// Tries the bus and the panel at once, so that what is missing is said now and not at the first drive.
    pub fn new(news: Sender<News>) -> Result<Self> {
        let mut icon = Self { item: None, news, has_warned: Arc::default() };
        icon.register(Content::default())?;
        icon.remove();
        Ok(icon)
    }

    fn register(&mut self, content: Content) -> Result<()> {
        let (news, has_warned) = (self.news.clone(), Arc::clone(&self.has_warned));
        let item = Item { content, news, has_warned, has_seen_panel_start: Cell::new(false) };
        // At login the panel may be later than we are.
        match item.assume_sni_available(true).spawn() {
            Ok(item) => self.item = Some(item),
            Err(ksni::Error::Dbus(error)) => {
                let cause = format!("there is no session bus: {error}");
                return Err(Error::new(ErrorKind::Unsupported, cause)
                    .with_cure("start the tray from your desktop, and without sudo"));
            }
            Err(_) => warn_of_no_panel(&self.has_warned),
        }
        Ok(())
    }

    pub fn remove(&mut self) {
        if let Some(item) = self.item.take() {
            item.shutdown().wait();
        }
    }

    /// Says whether it has to be tried again, because the panel has refused.
    pub fn show(&mut self, content: &Content) -> Result<bool> {
        let update = |item: &Handle<Item>| item.update(|item| item.content = content.clone());
        if content.is_empty() {
            self.remove();
        } else if self.item.as_ref().and_then(update).is_none() {
            self.item = None;
            self.register(content.clone())?;
        }
        Ok(self.item.is_none() && !content.is_empty())
    }
}

fn warn_of_no_panel(has_warned: &AtomicBool) {
    if !has_warned.swap(true, Ordering::Relaxed) {
        log::warn!(
            "no panel shows tray icons, so this one waits; add a status tray to your panel, or on GNOME the AppIndicator extension"
        );
    }
}

struct Item {
    content: Content,
    news: Sender<News>,
    has_warned: Arc<AtomicBool>,
    has_seen_panel_start: Cell<bool>,
}

/// One underscore would mark a shortcut.
fn plain(text: &str) -> String {
    text.replace('_', "__")
}

fn remark(text: &str) -> MenuItem<Item> {
    StandardItem { label: plain(text), enabled: false, ..StandardItem::default() }.into()
}

fn entry(action: &Action) -> MenuItem<Item> {
    let icon = match action.verb {
        Verb::Open => "folder-open",
        Verb::Mount => "drive-harddisk",
        Verb::Unlock => "dialog-password",
        Verb::Unmount => "media-playback-stop",
        Verb::Eject => "media-eject",
    };
    let (label, action) = (plain(&action.label()), action.clone());
    let activate = move |item: &mut Item| drop(item.news.send(News::Chosen(action.clone())));
    let (icon_name, activate) = (icon.into(), Box::new(activate));
    StandardItem { label, icon_name, activate, ..StandardItem::default() }.into()
}

impl ksni::Tray for Item {
    const MENU_ON_ACTIVATE: bool = true;

    fn id(&self) -> String {
        "automount".into()
    }

    fn title(&self) -> String {
        "Drives".into()
    }

    fn category(&self) -> Category {
        Category::Hardware
    }

    fn status(&self) -> ksni::Status {
        if self.content.is_empty() { ksni::Status::Passive } else { ksni::Status::Active }
    }

    fn icon_name(&self) -> String {
        if self.content.failure.is_some() { "dialog-warning" } else { "drive-removable-media" }
            .into()
    }

    fn menu(&self) -> Vec<MenuItem<Self>> {
        let mut items = Vec::new();
        for section in &self.content.sections {
            items.push(remark(&section.heading));
            items.extend(section.actions.iter().map(entry));
            items.push(MenuItem::Separator);
        }
        match &self.content.failure {
            Some(failure) => items.push(remark(failure)),
            None => drop(items.pop()),
        }
        items
    }

    fn watcher_online(&self) {
        self.has_seen_panel_start.set(true);
    }

    fn watcher_offline(&self, reason: OfflineReason) -> bool {
        // A panel may take its name on the bus before it is ready for items.
        if matches!(reason, OfflineReason::Error(_)) && self.has_seen_panel_start.get() {
            let _ = self.news.send(News::Refused);
        } else {
            warn_of_no_panel(&self.has_warned);
        }
        true
    }
}
