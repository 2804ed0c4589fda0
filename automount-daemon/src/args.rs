//! The command line. Help, the manual page and the completions all come from here.

use std::path::PathBuf;

use automount_core::SourceKind;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgAction, Parser, ValueHint};

const OLDER_TOOLS: &str = "Options of the older tools";

const AFTER_HELP: &str = "SIGHUP reads the config again. SIGTERM stops running steps and exits, and leaves volumes mounted.

Started through a link named pautomount, udisks-glue or udisksevt, it takes that tool's defaults.

Exit status: 0 stopped, 1 could not run, 2 bad usage or config.";

/// Mount drives by rule as they are plugged in, run their steps, and clean up after them
#[derive(Debug, Parser)]
#[command(name = "automountd", version, after_help = AFTER_HELP)]
pub struct Cli {
    /// Read this config, of any format, in place of the usual ones
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the journal and the control socket are [default: /run/automount]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub state_dir: Option<PathBuf>,
    /// Where the history is [default: /var/lib/automount, or --state-dir if that is given]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data_dir: Option<PathBuf>,
    /// Where news of devices comes from
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "udev", "kernel", "poll"]).try_map(|name| name.parse::<SourceKind>()))]
    pub source: Option<SourceKind>,
    /// Log what would be done, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Also log each step's command
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Log only warnings and errors
    #[arg(short, long, conflicts_with = "verbose")]
    pub quiet: bool,

    /// Stay in the foreground, which only udisks-glue does not do by default
    #[arg(short, long, help_heading = OLDER_TOOLS)]
    pub foreground: bool,
    /// Go into the background once the config has been read, and log to syslog
    #[arg(short, long, conflicts_with = "foreground", help_heading = OLDER_TOOLS)]
    pub daemonize: bool,
    /// Write the process id to this file
    #[arg(short, long, value_name = "FILE", help_heading = OLDER_TOOLS)]
    pub pidfile: Option<PathBuf>,
    /// Exit when the user logs out
    #[arg(short, long, help_heading = OLDER_TOOLS)]
    pub session: bool,
    /// Log to the terminal, and not to pautomount's log file
    #[arg(short = 'e', help_heading = OLDER_TOOLS)]
    pub log_to_terminal: bool,
}
