//! `cargo run -p xtask -- DIRECTORY` writes the manual pages and completions there, laid out as under `share`.

mod completions;
// The binaries publish no library, so their definitions are compiled in here.
#[path = "../../automount-cli/src/args.rs"]
mod ctl;
#[path = "../../automount-daemon/src/args.rs"]
mod daemon;
mod roff;

use std::error::Error;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

fn create(path: &Path) -> std::io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create(path)
}

fn write_manual(share: &Path, command: &Command, section: &str) -> std::io::Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let source = concat!("automount ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone())
        .section(section)
        .source(source)
        .render(&mut create(&share.join(format!("man/man{section}/{name}.{section}")))?)?;
    command.get_subcommands().try_for_each(|subcommand| write_manual(share, subcommand, section))
}

fn main() -> Result<(), Box<dyn Error>> {
    let share = std::env::args_os().nth(1).ok_or("usage: xtask DIRECTORY")?;
    let share = Path::new(&share);
    for (command, section) in [(ctl::Cli::command(), "1"), (daemon::Cli::command(), "8")] {
        let mut command = command.disable_help_subcommand(true);
        let name = command.get_name().to_owned();
        let completions = [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/site-functions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ];
        for (shell, path) in completions {
            let script = completions::script(shell, &mut command)?;
            create(&share.join(path))?.write_all(script.as_bytes())?;
        }
        write_manual(share, &command, section)?;
    }
    let page = roff::manual(
        "automount.toml",
        "the config of automountd and automountctl",
        include_str!("../../docs/configuration.md"),
    );
    Ok(create(&share.join("man/man5/automount.toml.5"))?.write_all(page.as_bytes())?)
}
