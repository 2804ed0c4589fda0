//! Where configs are kept, and whether root can trust one.

use std::env;
use std::fs;
use std::io::ErrorKind as IoKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{ConfigError, Format};
use crate::error::{Context, Error, Result};
use crate::host::{accounts, files};
use crate::text::shown;

fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// Root's own, even under a `sudo` that keeps the caller's `HOME`.
pub(super) fn home() -> Option<PathBuf> {
    let from_environment = absolute_variable("HOME").filter(|_| !accounts::is_root());
    from_environment.or_else(|| Some(accounts::user(&nix::unistd::geteuid().to_string()).ok()?.dir))
}

fn config_home() -> Option<PathBuf> {
    absolute_variable("XDG_CONFIG_HOME")
        .filter(|_| !accounts::is_root())
        .or_else(|| Some(home()?.join(".config")))
}

pub(super) fn native_directory() -> PathBuf {
    let parent = if accounts::is_root() { None } else { config_home() };
    parent.unwrap_or_else(|| "/etc".into()).join("automount")
}

/// A file that is there but cannot be read must be an error: taking it for missing would mount everything.
fn is_there(path: &Path) -> bool {
    !path
        .symlink_metadata()
        .is_err_and(|error| matches!(error.kind(), IoKind::NotFound | IoKind::NotADirectory))
}

pub(super) fn native_files() -> Result<Vec<PathBuf>, ConfigError> {
    let (main, drop_ins) =
        (native_directory().join("config.toml"), native_directory().join("conf.d"));
    let mut paths = Vec::new();
    if is_there(&drop_ins) {
        let listed: std::io::Result<Vec<PathBuf>> = fs::read_dir(&drop_ins)
            .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        paths = listed
            .cannot(|| format!("list {}", shown(&drop_ins)))
            .map_err(|error| ConfigError::in_file(&drop_ins, error))?;
    }
    let is_hidden = |path: &Path| {
        path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    paths.retain(|path| {
        path.extension().is_some_and(|extension| extension == "toml") && !is_hidden(path)
    });
    paths.sort();
    Ok(is_there(&main).then_some(main).into_iter().chain(paths).collect())
}

fn legacy_places(format: Format) -> Vec<PathBuf> {
    let under =
        |directory: Option<PathBuf>, name: &str| directory.map(|directory| directory.join(name));
    let places = match format {
        Format::Native => Vec::new(),
        Format::Pautomount => vec![Some("/etc/pautomount.conf".into())],
        Format::UdisksGlue => {
            let shared = env::var_os("XDG_CONFIG_DIRS")
                .filter(|list| !list.is_empty())
                .unwrap_or_else(|| "/etc/xdg".into());
            let shared = env::split_paths(&shared).map(|directory| {
                directory.is_absolute().then(|| directory.join("udisks-glue/config"))
            });
            let own = [
                under(home(), ".udisks-glue.conf"),
                under(config_home(), "udisks-glue/config"),
                Some("/etc/udisks-glue.conf".into()),
            ];
            own.into_iter().chain(shared).collect()
        }
        Format::Udisksevt => vec![under(home(), ".config/udisksevt/udisksevt.conf")],
    };
    places.into_iter().flatten().collect()
}

pub(super) fn legacy_file(format: Format) -> Option<PathBuf> {
    legacy_places(format).into_iter().find(|path| path.symlink_metadata().is_ok())
}

/// The config of a tool that only `convert` reads, with the tool's name.
pub(super) fn foreign_file() -> Option<(&'static str, PathBuf)> {
    let udiskie = ["config.yml", "config.json", "config.toml"]
        .into_iter()
        .filter_map(|name| Some(("udiskie", config_home()?.join("udiskie").join(name))));
    let usbmount = accounts::is_root().then(|| ("usbmount", "/etc/usbmount/usbmount.conf".into()));
    usbmount.into_iter().chain(udiskie).find(|(_, path)| path.exists())
}

/// The files in the usual places of a format, and the format of one that is blank. Ours falls back on the older tools'.
pub(super) fn search(format: Format) -> Result<(Vec<PathBuf>, Format), ConfigError> {
    let legacy = |format| Some((vec![legacy_file(format)?], format));
    if format != Format::Native {
        return legacy(format).ok_or_else(|| not_found(format));
    }
    let native = native_files()?;
    let older = native.is_empty().then(|| Format::LEGACY.into_iter().find_map(legacy));
    Ok(older.flatten().unwrap_or((native, format)))
}

fn not_found(format: Format) -> ConfigError {
    let places = legacy_places(format);
    let list: Vec<String> = places.iter().map(shown).collect();
    let error = Error::invalid(format!(
        "there is no config for {} at {}",
        format.as_str(),
        list.join(" or ")
    ))
    .with_cure("name one with -c");
    ConfigError::in_file(places.first().map_or(Path::new(""), PathBuf::as_path), error)
}

pub(super) fn read_trusted(path: &Path, is_default_place: bool) -> Result<Vec<u8>> {
    let file = files::open(path)?;
    let meta = file.metadata().cannot(|| format!("inspect {}", shown(path)))?;
    if accounts::is_root() && meta.is_file() {
        if is_default_place {
            check_only_root_writes(path)?;
        } else if meta.mode() & 0o002 != 0 {
            return Err(Error::invalid(format!(
                "{} is world-writable, so anyone could run commands as root",
                shown(path)
            ))
            .with_cure(format!("chmod o-w {}", shown(path))));
        }
    }
    files::read_limited(file, path, super::LARGEST_MIB)
}

/// Whoever can write a directory above the file can replace it.
fn check_only_root_writes(path: &Path) -> Result<()> {
    let real = path.canonicalize().cannot(|| format!("resolve {}", shown(path)))?;
    match path
        .ancestors()
        .chain(real.ancestors())
        .find(|part| part.metadata().is_ok_and(|meta| !files::only_root_writes(&meta)))
    {
        Some(part) => Err(Error::invalid(format!(
            "{} is writable by someone besides root, who could run commands as root",
            shown(part)
        ))
        .with_cure(format!("chown root: {0} && chmod go-w {0}", shown(part)))),
        None => Ok(()),
    }
}
