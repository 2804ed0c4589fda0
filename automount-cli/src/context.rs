//! Turning the global options into the library's objects.

use std::path::Path;

use automount_core::{
    Automounter, Builder, Config, ConfigError, ErrorKind, Inspector, MockSource, Notification,
    ProcessRunner, RuleSet, Session, Settings, SystemSource, other_config,
};
use nix::sys::signal::{SigSet, Signal};

use crate::args::Global;
use crate::failure::Failure;

pub fn warn_of_old_config(has_changed: bool) {
    if has_changed {
        log::warn!(
            "the config has changed since the daemon read it, and the daemon still follows the old one; run `automountctl reload`"
        );
    }
}

pub fn warn_of_record() {
    log::warn!(
        "a record does not show what is mounted, so the card or USB disk that its machine runs from can look like any other here; on that machine it is left alone"
    );
}

pub struct Context {
    pub options: Global,
    /// Whether a bad config is no reason to give up.
    pub is_forced: bool,
}

impl Context {
    pub fn new(options: Global) -> Self {
        Self { options, is_forced: false }
    }

    pub fn state_dir(&self) -> Option<&Path> {
        self.options.state_dir.as_deref()
    }

    pub fn data_dir(&self) -> Option<&Path> {
        self.options.data_dir.as_deref().or(self.state_dir())
    }

    pub fn is_dry_run(&self) -> bool {
        self.options.dry_run || self.options.from.is_some()
    }

    pub fn load_config(&self) -> Result<Config, ConfigError> {
        self.options.config.as_ref().map_or_else(Config::discover, Config::load)
    }

    /// Whoever names a config knows which one it is.
    pub fn warn_of_other_config(&self) {
        let config = self.options.config.is_none().then(Config::discover).and_then(Result::ok);
        if let Some(other) = config.and_then(|config| other_config(&config, self.state_dir())) {
            log::warn!("{}; {}", other.message, other.cure.unwrap_or_default());
        }
    }

    /// Leaves the working directory, which would keep its volume busy. The options' paths keep their meaning.
    pub fn outside_every_volume(&self) -> std::io::Result<Self> {
        let mut options = self.options.clone();
        let Global { config, state_dir, data_dir, from, .. } = &mut options;
        for path in [config, state_dir, data_dir, from].into_iter().flatten() {
            *path = std::path::absolute(&*path)?;
        }
        // It has no folders, for one of which a label such as `data` or `root` could be taken.
        let _ = std::env::set_current_dir("/proc/self/fdinfo");
        Ok(Self { options, ..*self })
    }

    /// The config, with its warnings logged.
    pub fn config(&self) -> Result<Config, ConfigError> {
        self.load_config()
            .inspect(|config| config.warnings().iter().for_each(|warning| log::warn!("{warning}")))
    }

    pub fn inspector(&self, settings: &Settings) -> Result<Inspector, Failure> {
        Ok(match &self.options.from {
            Some(record) => Inspector::new(&mut MockSource::from_record(record)?, None),
            None => Inspector::new(
                &mut SystemSource::from_settings(settings, self.options.source),
                self.state_dir(),
            ),
        }?)
    }

    pub fn builder(&self, config: Config) -> Result<Builder, Failure> {
        let source = SystemSource::from_settings(&config.settings(), self.options.source);
        let runner =
            ProcessRunner::new().notification_helper(["/proc/self/exe", Notification::HELPER_FLAG]);
        let mut builder = Automounter::builder(config).dry_run(self.is_dry_run());
        if let Some(directory) = &self.options.data_dir {
            builder = builder.data_dir(directory);
        }
        Ok(match (&self.options.from, self.state_dir()) {
            (Some(record), _) => {
                let source = MockSource::from_record(record)?;
                warn_of_record();
                builder.source(source)
            }
            (None, Some(directory)) => builder.source(source).runner(runner).state_dir(directory),
            (None, None) => builder.source(source).runner(runner),
        })
    }

    /// The running automounter, which needs no config of ours; else one of our own.
    pub fn session(&self) -> Result<Session, Failure> {
        if !self.is_dry_run() && self.options.config.is_none() {
            match Session::join(self.state_dir()) {
                Err(error) if error.kind() == ErrorKind::NotRunning => {}
                joined => return Ok(joined?),
            }
        }
        let config = match self.config() {
            Err(error) if self.is_forced => {
                let cause = error.to_string();
                let cause = cause.lines().next().unwrap_or_default();
                log::warn!("going on without the config, so none of its steps runs: {cause}");
                Config::default()
            }
            config => config?,
        };
        let session = self.builder(config)?.session()?;
        if !session.is_own() && self.options.config.is_some() {
            log::warn!(
                "an automounter is running on this state directory, so its own config applies"
            );
        }
        Ok(session)
    }

    /// Runs `act` in a session. An interrupt stops our own automounter in good order, so that no step is left running.
    pub fn in_session<T>(
        &self,
        act: impl FnOnce(&Session) -> automount_core::Result<T>,
    ) -> Result<T, Failure> {
        let signals: SigSet =
            [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
        // Blocked before any thread exists, so that all inherit it.
        let _ = signals.thread_block();
        let session = self.session()?;
        if session.is_own() {
            let handle = automount_core::Handle::clone(&session);
            std::thread::spawn(move || signals.wait().map(|_| handle.stop()));
        } else {
            let _ = signals.thread_unblock();
            warn_of_old_config(automount_core::Handle::is_config_outdated(self.state_dir()));
        }
        let outcome = act(&session);
        Ok(session.finish().and(outcome)?)
    }
}
