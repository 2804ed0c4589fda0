//! The command line. Help, the manual page and the completions all come from here.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use automount_core::SourceKind;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgAction, Args, Parser, Subcommand, ValueHint};

const AFTER_HELP: &str =
    "DEVICE is a label such as PHOTOS, a mount point, a node such as /dev/sdb1, or UUID=….

Commands go through automountd when it is running, and otherwise work by themselves.

Exit status: 0 done, 1 an action failed, 2 bad usage or config.";

/// Mount drives by rule, run their steps, and eject them safely
#[derive(Debug, Parser)]
#[command(name = "automountctl", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// Read this config, of any format, in place of the usual ones
    #[arg(short, long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the journal and the control socket are [default: /run/automount]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub state_dir: Option<PathBuf>,
    /// Where the history is [default: /var/lib/automount, or --state-dir if that is given]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data_dir: Option<PathBuf>,
    /// Where news of devices comes from
    #[arg(long, global = true, value_parser = PossibleValuesParser::new(["auto", "udev", "kernel", "poll"]).try_map(|name| name.parse::<SourceKind>()))]
    pub source: Option<SourceKind>,
    /// Read devices from a record (umockdev, udevadm info); implies --dry-run
    #[arg(long, global = true, value_name = "FILE")]
    pub from: Option<PathBuf>,
    /// Print what would be done, and change nothing
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Say more; twice for even more
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,
    /// Print only errors, and what was asked for
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    pub quiet: bool,
}

#[derive(Debug, Args)]
pub struct Leave {
    /// The volume or disk
    #[arg(required_unless_present = "all")]
    pub device: Option<PathBuf>,
    /// Take every drive that the automounter has; system disks and other programs' mounts are left alone
    #[arg(short, long, conflicts_with = "device")]
    pub all: bool,
    /// Stop its running steps first, and go on even if a before_unmount step fails
    #[arg(short, long)]
    pub force: bool,
}

#[derive(Debug, Args)]
pub struct ImportArgs {
    /// The directory to copy from; files keep their path below it
    // `source` is the id of a global option.
    #[arg(id = "directory", value_name = "SOURCE", value_hint = ValueHint::DirPath)]
    pub source: PathBuf,
    /// The directories to copy to, which must exist
    #[arg(required = true, value_name = "DESTINATION", value_hint = ValueHint::DirPath)]
    pub destinations: Vec<PathBuf>,
    /// Take only what matches, such as '*.jpg'; case is ignored, and it may be given again
    #[arg(long, value_name = "GLOB")]
    pub include: Vec<String>,
    /// Leave out the files and folders that match; it may be given again
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Put each file in a folder named for its time, such as %Y/%m-%d, in place of its own
    #[arg(long, value_name = "FORMAT")]
    pub by_date: Option<String>,
    /// Remove each file from SOURCE once all its bytes have been compared at every destination
    #[arg(long)]
    pub remove_source: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Clean up, handle what is new, wait for the steps, and exit
    Apply {
        /// Only these devices and what is on them
        #[arg(value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// Run their rules again, even though they have run for this insertion
        #[arg(long, requires = "devices")]
        again: bool,
    },
    /// Run a rule now on those of its volumes that are plugged in, and exit with the result
    ///
    /// It waits until the run is over, and shows what the steps print. This is the command for cron or a systemd timer.
    Run {
        /// The name of the rule
        rule: String,
        /// Exit with status 0, not 1, if none of its volumes is plugged in
        #[arg(long)]
        if_present: bool,
    },
    /// Mount a disk read-only without running its rule's steps, to restore files from it
    ///
    /// Start it before you plug the disk in: it waits for the disk, unlocks it, mounts it and prints the path. No step runs
    /// on the disk until it has been ejected.
    Browse {
        /// The name of a rule, or a volume or disk
        #[arg(value_name = "RULE|DEVICE")]
        name: PathBuf,
        /// Mount it for writing too
        #[arg(long)]
        write: bool,
    },
    /// Show disks and volumes as a tree
    List {
        /// Include unused loop and memory devices
        #[arg(short, long)]
        all: bool,
    },
    /// Show everything about a device that a rule can match on
    Info {
        /// The volume or disk
        device: PathBuf,
    },
    /// Show which rule wins and why, and the exact mount and commands that would follow
    Explain {
        /// Only this device and its partitions
        device: Option<PathBuf>,
    },
    /// Validate the config, and warn of what will not work
    Check {
        /// The config; the same as --config
        file: Option<PathBuf>,
    },
    /// Print the config, of any format, as native TOML
    Convert {
        /// The config; the same as --config
        file: Option<PathBuf>,
    },
    /// Mount a volume, or the volumes on a disk
    Mount {
        /// The volume or disk
        device: PathBuf,
        /// Mount here, not where the rule says (root only)
        #[arg(value_hint = ValueHint::DirPath)]
        path: Option<PathBuf>,
        /// Mount options, separated by commas, in place of the rule's (root only)
        #[arg(short, long)]
        options: Option<String>,
        /// The filesystem driver (root only)
        #[arg(short = 't', long = "type", value_name = "TYPE")]
        fs_type: Option<String>,
    },
    /// Unmount, and lock or detach what was set up beneath
    #[command(alias = "umount")]
    Unmount(Leave),
    /// Take down everything on a disk, then open its tray, eject its medium or power it off
    Eject(Leave),
    /// Unlock an encrypted volume and hand it to the rules
    ///
    /// It uses the rule's key if there is one. Otherwise it asks for the passphrase, or reads it from standard input if
    /// that is not a terminal.
    Unlock {
        /// The encrypted volume
        device: PathBuf,
        /// Use the key in this file
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Set up a loop device for a disk image and hand it to the rules
    Attach {
        /// The image
        image: PathBuf,
        /// Never write to the image
        #[arg(short, long)]
        read_only: bool,
    },
    /// Copy new files to one directory or several, and check each copy
    ///
    /// Nothing is overwritten: another file of the same name gets a suffix. A copy gets its name only after it has been
    /// read back from the disk. An import that was cut off is completed by the next one.
    Import(ImportArgs),
    /// Read every medium again, and handle what is new
    Rescan,
    /// Show the volumes and how their steps went
    Status,
    /// Show past runs, newest first, and each volume's last success
    History {
        /// Only the runs of this rule
        rule: Option<String>,
        /// Exit with status 1 unless a run has succeeded within this time, such as 7d
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        within: Option<Duration>,
        /// Show every run that is kept, not only the last 20
        #[arg(short, long)]
        all: bool,
    },
    /// Print events as they happen; with --json, one a line
    Monitor,
    /// Block until a device is present, mounted or removed
    Wait {
        /// The volume or disk
        device: PathBuf,
        /// Until it, or something on it, is mounted
        #[arg(long, conflicts_with = "removed")]
        mounted: bool,
        /// Until it is gone, and has been cleaned up after
        #[arg(long)]
        removed: bool,
        /// Give up, with status 1, after this long, such as 30s
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        timeout: Option<Duration>,
    },
    /// Have the daemon read its config again
    Reload,
    /// Run a command such as dd or mkfs with automounting held off
    ///
    /// With a DEVICE, that is unmounted first and its disk is locked; without one, no drive is mounted meanwhile. The exit
    /// status is the command's.
    Inhibit {
        /// The volume or disk that the command will write to
        device: Option<PathBuf>,
        /// The command and its arguments
        #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
        command: Vec<OsString>,
    },
    /// Write a drop-in rule for a drive that is plugged in
    AddRule {
        /// The volume
        device: PathBuf,
        /// The name of the rule, its file and its mount point [default: the label]
        #[arg(long)]
        name: Option<String>,
        /// Write to this file [default: conf.d/50-NAME.toml]
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Print a umockdev record of devices, for a bug report or a test
    Record {
        /// Only the disks of these devices
        #[arg(value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// Replace serial numbers
        #[arg(long)]
        mask_serials: bool,
    },
    /// Find what on this machine would get in the way, and the cure
    Doctor,
    /// Show an icon on the desktop's panel, with a menu to open, mount, unlock, unmount and eject drives
    ///
    /// It needs a running automountd, your own or root's. The icon is hidden while no drive is plugged in.
    Tray,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, humantime::DurationError> {
    humantime::parse_duration(text)
        .or_else(|error| humantime::parse_duration(&format!("{text}s")).map_err(|_| error))
}
