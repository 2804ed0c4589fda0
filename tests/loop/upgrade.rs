//! The daemon of the last release is replaced by this one while drives are mounted and steps run.

use automount_tests::{
    Daemon, PAUSE, Sandbox, Stick, has_last_release, is_alive, sandbox, wait_until,
};
use nix::sys::signal::Signal;

/// The labels of the drives, each named for what its `on_mount` leaves running.
const DRIVES: [&str; 4] = ["awaited", "background", "detached", "nothing"];

fn write_rules(sandbox: &Sandbox) {
    let note = |hook: &str| format!("{{ shell = 'echo $AUTOMOUNT_NAME {hook} >> @/out/hooks' }}");
    let work = "sh @/work > /dev/null 2>&1";
    let steps = [
        format!("{{ shell = '{work}' }}, {}", note("after-the-cut")),
        format!("{{ shell = '{work} &' }}"),
        format!("{{ shell = '{work}', wait = false }}"),
        String::new(),
    ];
    let mut config = String::new();
    for (label, steps) in DRIVES.iter().zip(steps) {
        config += &format!(
            "[[rule]]\nname = '{label}'\nmatch = {{ backing_file = '*', label = '{label}' }}\n"
        );
        config += &format!("on_mount = [{}, {steps}]\n", note("on_mount"));
        for hook in ["on_insert", "on_unmount", "on_remove"] {
            config += &format!("{hook} = {}\n", note(hook));
        }
    }
    sandbox.write("work", &format!("echo $$ >> @/out/$AUTOMOUNT_NAME; {PAUSE}"));
    sandbox.config(&config);
}

struct Upgraded {
    _daemon: Daemon,
    sticks: [Stick; 4],
    /// The processes of the first three drives.
    processes: [String; 3],
}

/// Has the released daemon set everything up and end by `signal`. Runs `meanwhile`, and starts the new daemon.
fn upgrade(sandbox: &Sandbox, signal: Signal, meanwhile: impl FnOnce(&[Stick])) -> Upgraded {
    write_rules(sandbox);
    let released = sandbox.released_daemon();
    let sticks = DRIVES.map(|label| sandbox.plug(label));
    let processes = [0, 1, 2].map(|index| sandbox.wait_for_line(DRIVES[index]));
    for label in ["background", "nothing"] {
        sandbox.wait_for_status(label, |status| status["state"] == "mounted");
    }
    released.end(signal);
    meanwhile(&sticks);
    Upgraded { _daemon: sandbox.daemon("kernel"), sticks, processes }
}

fn assert_taken_over(sandbox: &Sandbox, upgraded: &Upgraded) {
    let [awaited, background, _] = &upgraded.processes;
    let cut_off = sandbox.wait_for_status("awaited", |status| status["state"] == "failed");
    assert_eq!(cut_off["steps"][2]["result"], "interrupted");
    wait_until("the step that was cut off is dead", || !is_alive(awaited));
    sandbox.ctl(&["apply", &upgraded.sticks[3].node]).ok();
    assert_eq!(sandbox.status_of("nothing")["state"], "mounted");
    assert_eq!(sandbox.mounts(), DRIVES);
    assert!(is_alive(background));
    for label in DRIVES {
        let status = sandbox.status_of(label);
        assert_eq!(status["rule"], label);
        assert_eq!(status["mount_points"][0], sandbox.fill(&format!("@/media/{label}")));
    }
}

/// Nothing is left, and every step has run once.
fn assert_cleaned_up(sandbox: &Sandbox, upgraded: &Upgraded) {
    for label in DRIVES {
        sandbox.wait_for_hook(label, "on_remove");
        assert_eq!(sandbox.hooks(label), ["on_insert", "on_mount", "on_unmount", "on_remove"]);
        assert!(sandbox.lines(label).len() <= 1, "the work of {label} was repeated");
    }
    sandbox.wait_for_mounts(&[]);
    wait_until("all that the steps started is dead", || {
        !upgraded.processes.iter().any(|process| is_alive(process))
    });
}

fn after_a_stop_and_after_a_crash(test: impl Fn(&Sandbox, Signal)) {
    if has_last_release() {
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            test(&sandbox!(), signal);
        }
    }
}

#[test]
fn a_yank_after_an_upgrade_is_cleaned_up() {
    after_a_stop_and_after_a_crash(|sandbox, signal| {
        let upgraded = upgrade(sandbox, signal, |_| {});
        assert_taken_over(sandbox, &upgraded);
        upgraded.sticks.iter().for_each(Stick::yank);
        assert_cleaned_up(sandbox, &upgraded);
    });
}

#[test]
fn a_yank_during_an_upgrade_is_cleaned_up() {
    after_a_stop_and_after_a_crash(|sandbox, signal| {
        let upgraded = upgrade(sandbox, signal, |sticks| sticks.iter().for_each(Stick::yank));
        assert_cleaned_up(sandbox, &upgraded);
    });
}

#[test]
fn an_eject_after_an_upgrade_minds_what_the_old_steps_left_running() {
    after_a_stop_and_after_a_crash(|sandbox, signal| {
        let upgraded = upgrade(sandbox, signal, |_| {});
        assert_taken_over(sandbox, &upgraded);
        for (index, stick) in upgraded.sticks.iter().enumerate() {
            match upgraded.processes.get(index).filter(|process| is_alive(process)) {
                Some(process) => {
                    sandbox.ctl(&["eject", &stick.node]).fails(1, &["running", "--force"]);
                    sandbox.ctl(&["eject", "--force", &stick.node]).ok();
                    assert!(!is_alive(process));
                }
                None => drop(sandbox.ctl(&["eject", &stick.node]).ok()),
            }
        }
        assert_cleaned_up(sandbox, &upgraded);
    });
}

#[test]
fn an_attached_image_and_a_medium_that_is_left_alone_stay_so_after_an_upgrade() {
    after_a_stop_and_after_a_crash(|sandbox, signal| {
        sandbox.two_partitions();
        let released = sandbox.released_daemon();
        let stick = sandbox.plug("unmounted");
        sandbox.ctl(&["attach", "@/images/disk"]).ok();
        sandbox.ctl(&["apply"]).ok();
        sandbox.ctl(&["unmount", &stick.node]).ok();
        released.end(signal);

        let _daemon = sandbox.daemon("kernel");
        sandbox.ctl(&["apply"]).ok();
        assert_eq!(sandbox.mounts(), ["one", "two"]);
        sandbox.ctl(&["unmount", "@/media/one"]).ok();
        sandbox.ctl(&["unmount", "@/media/two"]).ok();
        wait_until("the image is detached", || sandbox.sh("losetup -j @/images/disk").is_empty());
        assert!(sandbox.directories().is_empty());
    });
}
