//! `automountd`: reads the arguments, sets up the log and the signals, and runs the library.

mod args;
mod logging;
mod signals;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use automount_core::{
    Automounter, Config, ConfigError, Error, ErrorKind, Format, LoginSession, Notification,
    ProcessRunner, RuleSet, SystemSource,
};
use clap::Parser;
use log::LevelFilter;

use crate::args::Cli;
use crate::logging::Destination;
use crate::signals::Signals;

const BAD_CONFIG: u8 = 2;

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_some_and(|argument| argument == Notification::HELPER_FLAG) {
        return Notification::deliver_from(std::io::stdin())
            .map_or_else(|error| complain(&error, 1), |()| ExitCode::SUCCESS);
    }
    let mut cli = Cli::parse();
    // The working directory changes on the way into the background.
    for path in [&mut cli.config, &mut cli.state_dir, &mut cli.data_dir, &mut cli.pidfile]
        .into_iter()
        .flatten()
    {
        *path = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
    }
    let persona = Format::named_by(std::env::args_os().next().unwrap_or_default());
    match load(cli.config.as_deref(), persona).map(|config| run(&cli, persona, config)) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(error)) => {
            complain(&error, if error.kind() == ErrorKind::Invalid { BAD_CONFIG } else { 1 })
        }
        Err(error) => complain(&error, BAD_CONFIG),
    }
}

fn complain(error: &dyn std::fmt::Display, status: u8) -> ExitCode {
    let _ = writeln!(std::io::stderr(), "error: {error}");
    status.into()
}

fn load(file: Option<&Path>, persona: Format) -> Result<Config, ConfigError> {
    file.map_or_else(|| Config::discover_as(persona), Config::load)
}

fn announce(config: &Config) {
    let files: Vec<String> = config.files().iter().map(|file| file.display().to_string()).collect();
    if files.is_empty() {
        log::info!("no config: every external filesystem will be mounted");
    } else {
        log::info!("config: {} ({})", files.join(", "), config.format().as_str());
    }
    config.warnings().iter().for_each(|warning| log::warn!("{warning}"));
}

fn failed(doing: String, error: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Failed, format!("cannot {doing}: {error}"))
}

fn start_log(cli: &Cli, persona: Format, config: &Config, goes_to_background: bool) {
    let file = (persona == Format::Pautomount && !cli.log_to_terminal)
        .then(|| config.log_file().unwrap_or(Path::new("/var/log/pautomount.log")));
    let opened = file.map(|path| {
        Destination::file(path).map_err(|error| failed(format!("open {}", path.display()), error))
    });
    let level = match (cli.quiet, cli.verbose > 0 || config.wants_debug_log()) {
        (true, _) => LevelFilter::Warn,
        (false, true) => LevelFilter::Debug,
        (false, false) => LevelFilter::Info,
    };
    let usual =
        || if goes_to_background { Destination::Syslog } else { Destination::standard_error() };
    match opened {
        Some(Ok(file)) => logging::init(file, level),
        Some(Err(error)) => {
            logging::init(usual(), level);
            log::warn!("{error}");
        }
        None => logging::init(usual(), level),
    }
}

fn run(cli: &Cli, persona: Format, config: Config) -> Result<(), Error> {
    let goes_to_background = cli.daemonize || (persona == Format::UdisksGlue && !cli.foreground);
    start_log(cli, persona, &config, goes_to_background);
    announce(&config);
    if cli.dry_run {
        log::warn!("this is a dry run: nothing is mounted or run");
    }
    let (source, file): (_, Option<PathBuf>) =
        (SystemSource::from_settings(&config.settings(), cli.source), cli.config.clone());
    let mut builder = Automounter::builder(config)
        .source(source)
        .runner(
            ProcessRunner::new().notification_helper(["/proc/self/exe", Notification::HELPER_FLAG]),
        )
        .reload_with(move || Ok(load(file.as_deref(), persona).inspect(announce)?))
        .dry_run(cli.dry_run);
    if let Some(directory) = &cli.state_dir {
        builder = builder.state_dir(directory);
    }
    if let Some(directory) = &cli.data_dir {
        builder = builder.data_dir(directory);
    }
    // All that can go wrong comes before the fork, while there is a terminal to say it on.
    let automounter = builder.build()?;
    let login = cli.session.then(LoginSession::current).transpose()?;
    let write_pidfile = || {
        let write = |path: &PathBuf| {
            std::fs::write(path, format!("{}\n", std::process::id()))
                .map_err(|error| failed(format!("write {}", path.display()), error))
        };
        cli.pidfile.iter().try_for_each(write)
    };
    let signals = Signals::block();
    write_pidfile()?;
    if goes_to_background {
        nix::unistd::daemon(false, false)
            .map_err(|error| failed("go into the background".into(), error))?;
        write_pidfile()?;
    }
    automount_core::shrink_process();
    let (for_signals, for_logout) = (automounter.handle(), automounter.handle());
    std::thread::spawn(move || signals.serve(&for_signals));
    if let Some(login) = login {
        std::thread::spawn(move || {
            login.wait_until_ended();
            log::info!("stopping, since the login session has ended");
            for_logout.stop()
        });
    }
    let outcome = automounter.run().inspect_err(|error| {
        if goes_to_background {
            log::error!("{error}")
        }
    });
    cli.pidfile.iter().for_each(|path| drop(std::fs::remove_file(path)));
    outcome
}
