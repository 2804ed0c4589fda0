//! The completions in real shells: keys are typed on a terminal, and the command that results is run.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use automount_tests::{binary, cannot_run, run, wait_until};
use tempfile::TempDir;

const CONFIG: &str = r#"
[[rule]]
name = "backup"
match.label = "B"
[[rule]]
name = "pi's $(touch ran) photos"
match.label = "P"
"#;

/// What is typed after `automountctl`, and the arguments that the program then gets.
const CASES: [(&str, &[&str]); 11] = [
    ("ej\tPH\t", &["eject", "PHOTOS"]),
    ("eject --fo\t/dev/sdb\t", &["eject", "--force", "/dev/sdb"]),
    ("info My\t", &["info", "My_Disk"]),
    ("eject ev\t", &["eject", "evil__touch_ran__touch_ran____"]),
    ("eject 写\t", &["eject", "写真"]),
    ("unlock /dev/sd\t", &["unlock", "/dev/sdf"]),
    ("run ba\t", &["run", "backup"]),
    (
        "--state-dir=none history --within 7d ba\t",
        &["--state-dir=none", "history", "--within", "7d", "backup"],
    ),
    ("browse pi\t", &["browse", "pi's $(touch ran) photos"]),
    ("browse PH\t", &["browse", "PHOTOS"]),
    ("attach reco\t", &["attach", "record"]),
];

fn record() -> String {
    let labels = [
        ("sdb", "PHOTOS", "filesystem"),
        ("sdc", r"My\x20Disk", "filesystem"),
        ("sdd", r"evil$(touch\x20ran)`touch\x20ran`;\x0a*", "filesystem"),
        ("sde", "写真", "filesystem"),
        ("sdf", "vault", "crypto"),
    ];
    let stanza = |(name, label, usage)| {
        format!(
            "P: /devices/pci0/usb1/1-1/block/{name}\nE: ID_BUS=usb\nE: ID_FS_TYPE=ext4\n\
             E: ID_FS_USAGE={usage}\nE: ID_FS_LABEL_ENC={label}\n\n"
        )
    };
    labels.map(stanza).concat()
}

/// A home with the completions, and an `automountctl` that completes from a record and otherwise notes its arguments.
fn home() -> TempDir {
    let home = tempfile::tempdir().unwrap();
    let path = |name: &str| home.path().join(name);
    run(Command::new(env!("CARGO_BIN_EXE_xtask")).arg(path("share"))).ok();
    fs::write(path("config"), CONFIG).unwrap();
    fs::write(path("record"), record()).unwrap();
    fs::create_dir(path("bin")).unwrap();
    let program = format!(
        "#!/bin/sh\nif [ \"$1\" = --complete ]; then shift; exec '{}' --complete -c config --from record \"$@\"; fi\n\
         printf '%s\\n' \"$@\" >typed.new; mv typed.new typed\n",
        binary("automountctl").display()
    );
    fs::write(path("bin/automountctl"), program).unwrap();
    fs::set_permissions(path("bin/automountctl"), fs::Permissions::from_mode(0o755)).unwrap();
    home
}

/// Ending `script` hangs up on the shell.
struct Terminal(Child);

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// `set_up` loads the completions, and has the shell make the file `prompt` whenever it is about to read a line.
fn completes(shell: &str, flags: &str, set_up: &str) {
    if Command::new(shell).arg("--version").output().is_err() {
        return cannot_run(&format!("it needs {shell}"));
    }
    let home = home();
    let path = |name: &str| home.path().join(name);
    fs::write(path("set-up"), set_up).unwrap();
    let mut terminal = Terminal(
        Command::new("script")
            .args(["-qc", &format!("exec {shell} {flags} -i"), "/dev/null"])
            .current_dir(home.path())
            .env_clear()
            .env("HOME", home.path())
            .env("PATH", format!("{}:/usr/bin:/bin", path("bin").display()))
            .envs([("TERM", "dumb"), ("LANG", "C.UTF-8")])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let keys = terminal.0.stdin.as_mut().unwrap();
    writeln!(keys, "source ./set-up").unwrap();
    for (typed, expected) in CASES {
        wait_until(&format!("{shell} prompts"), || fs::remove_file(path("prompt")).is_ok());
        writeln!(keys, "automountctl {typed}").unwrap();
        wait_until(&format!("{shell} has run {typed:?}"), || path("typed").exists());
        let arguments = fs::read_to_string(path("typed")).unwrap();
        assert_eq!(arguments.lines().collect::<Vec<_>>(), expected, "{shell}: {typed:?}");
        fs::remove_file(path("typed")).unwrap();
    }
    assert!(!path("ran").exists(), "{shell} has run a name");
}

#[test]
fn bash_completes_devices_and_rules() {
    let set_up =
        "source share/bash-completion/completions/automountctl; PROMPT_COMMAND=': >prompt'";
    completes("bash", "--norc", set_up);
}

#[test]
fn zsh_completes_devices_and_rules() {
    let set_up = "fpath=(~/share/zsh/site-functions $fpath); autoload compinit; compinit -u -D
                  precmd() { : >prompt }";
    completes("zsh", "-f", set_up);
}

#[test]
fn fish_completes_devices_and_rules() {
    let set_up = "set -p fish_complete_path ~/share/fish/vendor_completions.d
                  function note --on-event fish_prompt; true >prompt; end";
    // Without this directory, fish first makes completions from every manual page.
    completes("fish", "-C 'mkdir -p ~/.local/share/fish/generated_completions'", set_up);
}
