//! What on this machine would get in the way, and the cure.

mod access;
mod kernel;
mod limits;
mod modules;
mod setup;
mod udev;
mod whose;

use std::fmt::Display;
use std::fs;
use std::path::Path;

use serde::Serialize;
pub use whose::other_config;

use crate::config::{Config, ConfigError};
use crate::control::Handle;
use crate::device::Facts;
use crate::host::files::{names_in, only_root_writes};
use crate::host::{accounts, polkit, processes, tools};
use crate::layer::{self, Opening};
use crate::plan::filesystems;
use crate::rules::{Deed, Rule};
use crate::source::sysfs::Sysfs;
use crate::source::{require_blkid, udevd_is_running};
use crate::text::{printable, shown};

/// What people plug in.
const COMMON_FILESYSTEMS: [&str; 6] = ["vfat", "exfat", "ntfs", "ext4", "iso9660", "udf"];
const RIVALS: [&str; 9] = [
    "udiskie",
    "devmon",
    "udisks-glue",
    "udisksevt",
    "pautomount",
    "ldm",
    "udevil",
    "halevt",
    "gvfs-udisks2-volume-monitor",
];

/// How much a [`Finding`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// All is well.
    Ok,
    /// Some drives or features will not work.
    Warning,
    /// Automounting will not work, or is not safe.
    Error,
}

/// One result of [`diagnose`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was looked at: `daemon`, `config`, `filesystems`, `tools`, `namespace`, `limits`, `udev`, `rivals`,
    /// `polling`, `polkit`, `mount_root`, `devices`, `usb` or `access`.
    pub check: &'static str,
    /// How much it matters.
    #[serde(rename = "level")]
    pub severity: Severity,
    /// What was found.
    pub message: String,
    /// What to do about it.
    pub cure: Option<String>,
}

struct Problem(Severity, String, Option<String>);

fn problem(severity: Severity, message: impl Display, cure: impl Display) -> Problem {
    Problem(severity, message.to_string(), Some(cure.to_string()))
}

/// Looks this machine over, with the outcome of loading its config. It changes nothing.
pub fn diagnose(config: Result<&Config, &ConfigError>, state_dir: Option<&Path>) -> Vec<Finding> {
    if let Some(finding) = limits::hung_daemon(state_dir) {
        return vec![finding];
    }
    let daemon = Handle::greet(state_dir)
        .ok()
        .filter(|(.., is_daemon)| *is_daemon)
        .and_then(|(_, greeting, _)| Handle::peer_process(&greeting));
    let no_daemon = daemon.is_none().then(|| {
        problem(
            Severity::Warning,
            "no daemon is running, so only `automountctl apply` mounts anything",
            "systemctl enable --now automountd",
        )
    });
    let rules: Vec<&Rule> = config.iter().flat_map(|config| config.list.rules()).collect();
    let other = config.ok().and_then(|config| other_config(config, state_dir));
    // An ordinary user's own daemon mounts through UDisks2, which makes that user the owner.
    let is_for_root =
        accounts::is_root() || Handle::daemon_config(state_dir).is_some_and(|it| !it.is_ours);
    let access =
        access::problems(config.ok().filter(|_| is_for_root && other.is_none()), state_dir);
    let mut of_config = config_problems(config, &rules);
    of_config.extend(other.map(|other| Problem(other.severity, other.message, other.cure)));
    let checks = [
        (
            "daemon",
            "the daemon is running",
            no_daemon.into_iter().chain(setup::daemon_problems(daemon, state_dir)).collect(),
        ),
        ("config", "the config loads, and is safe", of_config),
        (
            "filesystems",
            "FAT, exFAT, NTFS, ext4 and discs all have a driver",
            kernel::missing_drivers(),
        ),
        ("tools", "the tools that are needed are installed", missing_tools(&rules, is_for_root)),
        (
            "namespace",
            "mounts are visible to the whole system",
            private_namespace(daemon).into_iter().collect(),
        ),
        ("limits", "no limit is in the daemon's way", limits::problems(config.ok(), daemon)),
        ("udev", "nothing keeps a new drive from being announced", udev::problems()),
        ("rivals", "no other automounter is at work", rivals(daemon)),
        ("polling", "the kernel notices new cards and discs", unpolled_drives()),
        ("polkit", "no polkit rule allows all of UDisks2", broad_polkit_rules()),
        (
            "mount_root",
            "mount points can be made",
            config
                .ok()
                .and_then(|config| setup::mount_root_problem(config, daemon))
                .into_iter()
                .collect(),
        ),
        (
            "devices",
            "a new drive gets a device node",
            setup::dev_problem(daemon).into_iter().collect(),
        ),
        ("usb", "nothing keeps the kernel from using a USB drive", kernel::usb_problems()),
        ("access", "you can write to the drives", access),
    ];
    let findings = |(check, all_well, mut problems): (&'static str, &str, Vec<Problem>)| {
        if problems.is_empty() {
            problems.push(Problem(Severity::Ok, all_well.to_owned(), None));
        }
        problems.into_iter().map(move |Problem(severity, message, cure)| Finding {
            check,
            severity,
            message: printable(message),
            cure: cure.map(printable),
        })
    };
    checks.into_iter().flat_map(findings).collect()
}

fn config_problems(config: Result<&Config, &ConfigError>, rules: &[&Rule]) -> Vec<Problem> {
    let mut problems: Vec<Problem> = match config {
        Ok(config) => config
            .check()
            .into_iter()
            .map(|warning| {
                problem(
                    Severity::Warning,
                    warning,
                    "edit the config, then run `automountctl check`",
                )
            })
            .collect(),
        Err(error) => {
            let error = crate::Error::from(error.clone());
            vec![Problem(Severity::Error, error.cause().to_owned(), error.cure().map(Into::into))]
        }
    };
    problems.extend(config.into_iter().flat_map(setup::idle_config));
    for path in config.iter().flat_map(|config| config.files()).filter(|_| accounts::is_root()) {
        if path.metadata().is_ok_and(|meta| meta.is_file() && !only_root_writes(&meta)) {
            problems.push(problem(
                Severity::Error,
                format!(
                    "someone besides root can write {}, and so run commands as root",
                    shown(path)
                ),
                "chown it to root, and chmod go-w",
            ));
        }
    }
    for rule in rules {
        if rule
            .mounts
            .iter()
            .flat_map(|mount| &mount.options)
            .any(|option| option == "suid" || option == "dev")
        {
            let message = format!(
                "rule `{}` mounts with suid or dev, so a medium that passes for its drive can give away root",
                rule.name()
            );
            problems.push(problem(
                Severity::Warning,
                message,
                "remove the option, or have the rule unlock an encrypted volume",
            ));
        }
        let program_of = |(_, step): (_, &crate::Step)| match &step.deed {
            Deed::Run(argv) if step.user.is_none() => {
                tools::find_in(&tools::step_search_path(), argv.words()[0].literal()?)?
                    .canonicalize()
                    .ok()
            }
            _ => None,
        };
        for program in rule.all_steps().filter_map(program_of).filter(|_| accounts::is_root()) {
            if let Some(part) = program
                .ancestors()
                .find(|part| part.metadata().is_ok_and(|meta| !only_root_writes(&meta)))
            {
                let message = format!(
                    "rule `{}` runs {} as root, and someone else can write {}",
                    rule.name(),
                    shown(&program),
                    shown(part)
                );
                problems.push(problem(
                    Severity::Error,
                    message,
                    "move it to /usr/local/bin and chown it to root, or give the step a `user`",
                ));
            }
        }
    }
    problems
}

fn missing_tools(rules: &[&Rule], is_for_root: bool) -> Vec<Problem> {
    let checks = rules.iter().any(|rule| rule.mounts.iter().any(|mount| mount.check));
    let checkers = COMMON_FILESYSTEMS
        .into_iter()
        .filter(|_| checks)
        .filter_map(|fs_type| filesystems::find(fs_type)?.checker.first().copied());
    let needed = [
        (true, "losetup", Severity::Warning, "to attach images"),
        (
            true,
            "cryptsetup",
            if rules.iter().any(|rule| rule.unlock.is_some()) {
                Severity::Error
            } else {
                Severity::Warning
            },
            "for `unlock`",
        ),
        (
            rules.iter().any(|rule| rule.assemble)
                && layer::tools(Opening::Assemble).all(|tool| tools::find(tool).is_none()),
            "mdadm",
            Severity::Error,
            "for `assemble`",
        ),
    ];
    let needed = needed
        .into_iter()
        .chain(checkers.map(|tool| (true, tool, Severity::Warning, "for `check`")));
    let missing = needed.filter(|(is_needed, tool, ..)| *is_needed && tools::find(tool).is_none());
    let mut problems: Vec<Problem> = missing
        .map(|(_, tool, severity, purpose)| {
            problem(
                severity,
                format!("`{tool}` is needed {purpose}, and is not installed"),
                format!("install the package {}", tools::package_of(tool)),
            )
        })
        .collect();
    if let Err(error) = require_blkid() {
        let severity = if udevd_is_running() { Severity::Warning } else { Severity::Error };
        let message = format!("without udevd, no medium can be read: {}", error.cause());
        problems.push(Problem(severity, message, error.cure().map(Into::into)));
    }
    if !is_for_root
        && !Path::new("/usr/share/dbus-1/system-services/org.freedesktop.UDisks2.service").exists()
    {
        problems.push(problem(
            Severity::Warning,
            "an ordinary user's daemon mounts through UDisks2, which is not installed",
            "install udisks2, or use root's daemon",
        ));
    }
    problems
}

fn private_namespace(daemon: Option<i32>) -> Option<Problem> {
    // Only root may read another user's namespace link, but the ids in a table of mounts differ between namespaces too.
    let root_mount_id = |process: &str| {
        let table = fs::read(format!("/proc/{process}/mountinfo")).ok()?;
        String::from_utf8_lossy(&table)
            .lines()
            .find(|line| line.split(' ').nth(4) == Some("/"))?
            .split(' ')
            .next()
            .map(str::to_owned)
    };
    let (process, who, cure) = match daemon {
        Some(id) => (
            id.to_string(),
            "the daemon",
            "remove PrivateMounts, PrivateTmp, ProtectSystem, ProtectHome and the like from its unit",
        ),
        None => (
            "self".to_owned(),
            "this shell",
            "run the automounter outside of containers, sandboxes and udev rules",
        ),
    };
    let is_private = root_mount_id(&process)? != root_mount_id("1")?;
    is_private.then(|| {
        problem(
            Severity::Error,
            format!("{who} is in a private mount namespace, so nobody else sees what it mounts"),
            cure,
        )
    })
}

fn rivals(daemon: Option<i32>) -> Vec<Problem> {
    let own = i32::try_from(std::process::id()).ok();
    let running = processes::all()
        .filter(|process| ![daemon, own].contains(&Some(process.id)))
        .filter_map(|process| {
            let programs = process.programs();
            let is_script = programs
                .first()
                .is_some_and(|first| first.starts_with("python") || first.ends_with("sh"));
            let name = programs
                .into_iter()
                .take(1 + usize::from(is_script))
                .find(|program| RIVALS.contains(&program.as_str()))?;
            Some(problem(
                Severity::Warning,
                format!(
                    "{name} (process {}) also mounts drives, and may get there first",
                    process.id
                ),
                format!("stop and disable {name}, or turn its automounting off"),
            ))
        });
    let rule_files =
        ["/etc/udev/rules.d", "/usr/lib/udev/rules.d"].into_iter().flat_map(|directory| {
            names_in(Path::new(directory))
                .into_iter()
                .map(move |name| Path::new(directory).join(name))
        });
    let mounts = |line: &str| {
        !line.trim_start().starts_with('#')
            && ["systemd-mount", "usbmount", "pmount", "/bin/mount"]
                .iter()
                .any(|tool| line.contains(tool))
    };
    let mounting_rules = rule_files
        .filter(|path| fs::read_to_string(path).is_ok_and(|rules| rules.lines().any(mounts)));
    running
        .chain(mounting_rules.map(|path| {
            problem(
                Severity::Warning,
                format!("the udev rules in {} also mount drives", shown(&path)),
                "remove them, or their package",
            )
        }))
        .collect()
}

fn unpolled_drives() -> Vec<Problem> {
    let sysfs = Sysfs::of_this_machine(false);
    let is_unpolled = |name: &String| {
        !sysfs.polls_media(&Facts { devpath: format!("/block/{name}"), ..Facts::default() })
    };
    let is_removable = |name: &String| {
        crate::host::files::attribute(&sysfs.directory("/block").join(name), "removable") == Some(1)
    };
    let cure = "echo 2000 > /sys/module/block/parameters/events_dfl_poll_msecs, and see that the drive's own events_poll_msecs is not 0";
    let drives =
        names_in(Path::new("/sys/block")).into_iter().filter(is_removable).filter(is_unpolled);
    drives.map(|name| problem(Severity::Warning, format!("media polling is off for /dev/{name}, so a new card or disc in it goes unnoticed"), cure)).collect()
}

fn broad_polkit_rules() -> Vec<Problem> {
    let too_broad = |path: &Path| {
        problem(
            Severity::Warning,
            format!(
                "{} allows nearly all of UDisks2, which includes erasing a disk and taking over its files",
                shown(path)
            ),
            "replace it with the rule under \"Polkit refuses\" in troubleshooting.md, which lists the actions that are needed",
        )
    };
    match polkit::broad_rules(Path::new(polkit::RULES_DIRECTORY)) {
        Ok(paths) => paths.iter().map(|path| too_broad(path)).collect(),
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            vec![Problem(
                Severity::Ok,
                "polkit's rules were not checked, since only root may read them".into(),
                None,
            )]
        }
        Err(_) => Vec::new(),
    }
}
