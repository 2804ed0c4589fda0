//! Shell completions: clap's for commands and options, and around them ours for the devices and rules that exist.

use clap::Command;
use clap_complete::Shell;

pub fn script(shell: Shell, command: &mut Command) -> Result<String, String> {
    let (name, mut generated) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, command, &name, &mut generated);
    let generated = String::from_utf8_lossy(&generated).into_owned();
    // Ours takes the name of clap's function, and calls that for what it does not know.
    let wrapped = |ours: &str| {
        let (before, after) = generated
            .split_once("_automountctl() {")
            .ok_or(format!("clap's completions for {shell} have another form now"))?;
        Ok(format!("{before}{ours}\n_automountctl_options() {{{after}"))
    };
    match shell {
        _ if name != "automountctl" => Ok(generated),
        Shell::Bash => wrapped(include_str!("../shells/names.bash")),
        Shell::Zsh => wrapped(include_str!("../shells/names.zsh")),
        _ => Ok(generated + include_str!("../shells/names.fish")),
    }
}
