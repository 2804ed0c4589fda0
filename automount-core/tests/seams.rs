//! What a wrapper written outside this crate can rely on. The examples, which `make test` runs, show the rest.

use std::io::Write;
use std::sync::mpsc::{Sender, channel};

use automount_core::{
    Automounter, Cancel, Config, Decision, Device, DeviceSource, Feed, Hook, Job, MockMounter,
    MockRunner, MockSource, Result, Rule, RuleSet, Runner, Step, Wake,
};

const UUID: &str = "5d1f0c3e-2b7a-4c19-8e64-a07b9d3f6c21";

#[test]
fn rules_of_your_own_give_the_backup_to_the_encrypted_disk_and_not_to_a_plain_twin() -> Result<()> {
    let backup = Rule::new("backup")
        .unlock_with_key_file("/key")?
        .step(Hook::OnMount, Step::run("backup {label}")?);
    let rules = move |device: &Device| match device.uuid() {
        Some(UUID) => Decision::apply(backup.clone(), "it is ours"),
        _ => Decision::ignore("it is not ours"),
    };
    let (source, mounter, runner) = (MockSource::new(), MockMounter::new(), MockRunner::new());
    source.plug(
        Device::builder("/dev/sdb").bus("usb").filesystem("ext4").label("TWIN").uuid(UUID).build(),
    );
    source.plug(Device::builder("/dev/sdc").bus("usb").luks().uuid(UUID).build());
    let cleartext =
        Device::builder("/dev/dm-0").cleartext_of("/dev/sdc").filesystem("ext4").label("REAL");
    mounter.add_layer(&source, cleartext.build());
    let session = Automounter::builder(rules)
        .source(source)
        .mounter(mounter)
        .runner(runner.clone())
        .session()?;
    session.apply(&[], false, |_| {})?;
    assert_eq!(runner.jobs().iter().map(Job::argv).collect::<Vec<_>>(), [["backup", "REAL"]]);
    session.finish()
}

#[test]
fn a_wrapped_runner_keeps_its_notifications_and_sees_the_changed_job() -> Result<()> {
    struct Wrapper(MockRunner);
    impl Runner for Wrapper {
        fn run(&self, job: &Job, cancel: &Cancel, output: &mut dyn Write) -> Result<()> {
            let jailed = job
                .clone()
                .with_prefix(["jail", job.user().unwrap()])
                .with_user(None)
                .with_env("JAILED", "1");
            self.0.run(&jailed, cancel, output)
        }

        fn inner(&self) -> Option<&dyn Runner> {
            Some(&self.0)
        }
    }
    let (source, runner) = (MockSource::new(), MockRunner::new());
    source.plug(Device::builder("/dev/sdb").bus("usb").filesystem("vfat").build());
    let config =
        Config::parse("default.on_mount = [{ run = 'scan', user = 'root' }, { notify = 'done' }]")?;
    let session =
        Automounter::builder(config).source(source).runner(Wrapper(runner.clone())).session()?;
    session.apply(&[], false, |_| {})?;
    let job = &runner.jobs()[0];
    assert_eq!(job.argv(), ["jail", "root", "scan"]);
    assert_eq!((job.name(), job.user()), ("on_mount step 1", None));
    assert!(
        job.env().any(|(name, _)| name == "JAILED")
            && job.removed_env().any(|name| name == "AUTOMOUNT_LABEL")
    );
    assert_eq!(runner.notifications()[0].body(), "done");
    session.finish()
}

#[test]
fn a_source_learns_what_the_rules_need_and_can_supply_it() -> Result<()> {
    struct Source(Sender<(Vec<String>, bool, bool)>);
    impl DeviceSource for Source {
        fn snapshot(&mut self) -> Result<Vec<Device>> {
            Ok(Vec::new())
        }

        fn watch(&mut self, feed: &Feed) -> Result<()> {
            feed.snapshot([]);
            while feed.wait(None) != Wake::Stop {
                let _ = self.0.send((
                    feed.attributes(),
                    feed.needs_ancestors(),
                    feed.take_stale().includes("sdb"),
                ));
                feed.snapshot([]);
            }
            Ok(())
        }

        fn is_live(&self) -> bool {
            false
        }
    }
    let config = Config::parse(
        "rule = [{ name = 'fast', match.parent = { driver = 'uas', attribute.speed = '5000' } }]",
    )?;
    let fast = Device::builder("/dev/sdb").bus("usb").ancestor(
        "1-1",
        Some("usb"),
        Some("uas"),
        [("speed", "5000")],
    );
    assert_eq!(config.decide(&fast.build()).rule().map(Rule::name), Some("fast"));
    let (sender, asked) = channel();
    let running = Automounter::builder(config).source(Source(sender)).build()?.spawn()?;
    running.rescan()?;
    assert_eq!(asked.recv().unwrap(), (vec!["speed".to_owned()], true, true));
    running.finish()
}

#[test]
fn a_member_with_the_uuid_of_an_encrypted_set_gets_no_steps_without_the_encryption() -> Result<()> {
    for (matching, steps) in [(format!("uuid = '{UUID}'"), 0), ("bus = 'usb'".into(), 1)] {
        let config = Config::parse(format!(
            "[[rule]]\nmatch.{matching}\nassemble = true\nunlock.key_file = '/key'\non_mount = 'backup'"
        ))?;
        let (source, mounter, runner) = (MockSource::new(), MockMounter::new(), MockRunner::new());
        source.plug(Device::builder("/dev/sdb").bus("usb").raid_member(UUID).build());
        let array = Device::builder("/dev/md0").built_on(["/dev/sdb"]).filesystem("ext4");
        mounter.add_layer(&source, array.build());
        let builder = Automounter::builder(config).source(source).mounter(mounter);
        let session = builder.runner(runner.clone()).session()?;
        session.apply(&[], false, |_| {})?;
        assert_eq!(runner.jobs().len(), steps, "{matching}");
        session.finish()?;
    }
    Ok(())
}
