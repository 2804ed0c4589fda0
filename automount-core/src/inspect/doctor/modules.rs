//! The modules of the running kernel, and what keeps one from being loaded.

use std::fs;
use std::path::{Path, PathBuf};

use crate::host::files::{attribute, names_in};
use crate::host::tools;
use crate::text::shown;

const MODPROBE_DIRECTORIES: [&str; 4] =
    ["/etc/modprobe.d", "/run/modprobe.d", "/usr/lib/modprobe.d", "/lib/modprobe.d"];
const SETTINGS: &str = "/proc/sys/kernel";

/// Who asks for a module, and how.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asked {
    /// udevd, when it sees the hardware.
    ForHardware,
    /// The kernel, by an alias such as `fs-vfat`.
    ForFilesystem,
    /// The kernel, by the module's own name, to which no `blacklist` line applies.
    ByName,
}

/// A line that is said against a module.
struct Bar {
    module: String,
    /// A `blacklist`, which only takes away its aliases.
    is_for_aliases: bool,
    source: String,
}

pub(super) struct Modules {
    pub directory: PathBuf,
    aliases: String,
    dependencies: String,
    bars: Vec<Bar>,
}

impl Modules {
    pub(super) fn read() -> Self {
        let release: String = attribute(Path::new(SETTINGS), "osrelease").unwrap_or_default();
        let directory = Path::new("/lib/modules").join(release);
        let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
        let mut bars = bars_at_boot(&read(Path::new("/proc/cmdline")));
        for directory in MODPROBE_DIRECTORIES.map(Path::new) {
            for name in names_in(directory).into_iter().filter(|name| name.ends_with(".conf")) {
                let file = directory.join(name);
                bars.extend(read(&file).lines().filter_map(|line| bar_in(line, &file)));
            }
        }
        Self {
            aliases: read(&directory.join("modules.alias")),
            dependencies: read(&directory.join("modules.dep")),
            directory,
            bars,
        }
    }

    pub(super) fn for_filesystem(&self, name: &str) -> Option<&str> {
        let prefix = format!("alias fs-{name} ");
        self.aliases.lines().find_map(|line| line.strip_prefix(&prefix))
    }

    /// The files of a module and of those that it needs, less any that are loaded. Empty for what is built in.
    pub(super) fn to_load(&self, module: &str) -> Vec<&str> {
        let is_its =
            |line: &&str| line.split_once(':').is_some_and(|(file, _)| name_of(file) == module);
        let files = self.dependencies.lines().find(is_its).unwrap_or_default().split([':', ' ']);
        let is_loaded = |file| Path::new("/sys/module").join(name_of(file)).exists();
        files.filter(|file| !file.is_empty() && !is_loaded(file)).collect()
    }

    /// What keeps a module that is installed from being loaded, and the cure.
    pub(super) fn obstacle(&self, module: &str, asked: Asked) -> Option<(String, &'static str)> {
        let files = Some(self.to_load(module)).filter(|files| !files.is_empty())?;
        let keeps =
            |what: &str, cure| Some((format!("{what} keeps {module} from being loaded"), cure));
        if attribute(Path::new(SETTINGS), "modules_disabled") == Some(1) {
            return keeps("kernel.modules_disabled", "list it in /etc/modules-load.d, and reboot");
        }
        let loader = attribute::<PathBuf>(Path::new(SETTINGS), "modprobe");
        if asked != Asked::ForHardware && loader.is_some_and(|it| !tools::is_executable(&it)) {
            let cure = "install kmod, and run `sysctl kernel.modprobe=/sbin/modprobe`";
            return keeps("kernel.modprobe names no program, which", cure);
        }
        if let Some(file) = files.iter().find(|file| !self.directory.join(file).exists()) {
            return keeps(&format!("the loss of {file}"), "install the kernel's package again");
        }
        let applies = |bar: &&Bar| match bar.is_for_aliases {
            true => asked != Asked::ByName && bar.module == module,
            false => files.iter().any(|file| name_of(file) == bar.module),
        };
        keeps(&self.bars.iter().find(applies)?.source, "remove that entry")
    }
}

/// `usb_storage` for `kernel/drivers/usb/storage/usb-storage.ko.xz`.
fn name_of(file: &str) -> String {
    let name = file.rsplit('/').next().unwrap_or(file);
    name.split('.').next().unwrap_or(name).replace('-', "_")
}

/// A module is barred by `blacklist`, or by a command in its place that does nothing.
fn bar_in(line: &str, file: &Path) -> Option<Bar> {
    let (module, is_for_aliases) = match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["blacklist", module, ..] => (module, true),
        ["install", module, command] if command.ends_with("true") || command.ends_with("false") => {
            (module, false)
        }
        _ => return None,
    };
    Some(Bar { module: name_of(module), is_for_aliases, source: shown(file).to_string() })
}

fn bars_at_boot(command_line: &str) -> Vec<Bar> {
    let options = command_line.split_whitespace().filter_map(|option| option.split_once('='));
    let lists = options.filter(|(key, _)| ["modprobe.blacklist", "module_blacklist"].contains(key));
    let bars = lists.flat_map(|(key, modules)| {
        modules.split(',').map(move |module| Bar {
            module: name_of(module),
            is_for_aliases: key == "modprobe.blacklist",
            source: format!("{key} on the kernel's command line"),
        })
    });
    bars.collect()
}
