//! An import that removes its source is cut off at random points, 50 times by a kill and 50 times by a pulled card.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use automount_tests::{Sandbox, Stick, binary, run, sandbox, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const CUTS: usize = 50;
const DESTINATIONS: [&str; 2] = ["disk/photos", "out/photos"];

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Clone, Copy, PartialEq)]
enum Cut {
    Kill,
    Pull,
}

/// Every file below `root` that has a final name.
fn read_tree(root: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.ends_with(".automount-import") || path.ends_with("checksums.b3") {
            } else if path.is_dir() {
                folders.push(path);
            } else {
                files.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

struct Scene<'a> {
    sandbox: &'a Sandbox,
    originals: Files,
    /// What each destination holds in the end.
    expected: Files,
}

impl<'a> Scene<'a> {
    /// Enough files for two batches. The name of the first photo is taken at the destinations.
    fn new(sandbox: &'a Sandbox) -> Self {
        sandbox.sh("mkdir -p @/card @/disk @/tree/100 @/tree/101; cd @/tree
            for n in $(seq 10 79); do
                head -c $((n * 150)) /dev/urandom > 10$((n % 2))/I$n.JPG; echo $n > 10$((n % 2))/I$n.XMP
            done
            head -c 2200000 /dev/urandom > 101/FILM.MOV; mkfs.ext4 -q -d @/tree @/full-card 8M");
        let originals = read_tree(&sandbox.path("tree"));
        let mut expected: Files = (originals.iter())
            .map(|(path, bytes)| (Self::final_name(path), bytes.clone()))
            .collect();
        expected.insert("100/I10.JPG".into(), b"older\n".into());
        Self { sandbox, originals, expected }
    }

    fn final_name(path: &Path) -> PathBuf {
        path.to_str().unwrap().replace("I10.", "I10-2.").into()
    }

    fn insert(&self, image: &str) -> Stick {
        fs::copy(self.sandbox.path(image), self.sandbox.path("images/card")).unwrap();
        let card = Stick::plug(&self.sandbox.path("images/card"));
        self.sandbox.sh(&format!("mount {} @/card", card.node));
        card
    }

    fn take_out(&self, card: Stick) {
        self.sandbox.sh("umount @/card; rm @/images/card");
        run(Command::new("losetup").args(["--detach", &card.node])).ok();
    }

    fn start_over(&self) -> Stick {
        self.sandbox.sh("for to in @/disk/photos @/out/photos; do
            rm -rf $to; mkdir -p $to/100; echo older > $to/100/I10.JPG; done");
        self.insert("full-card")
    }

    fn import(&self) -> Command {
        let mut command = Command::new(binary("automountctl"));
        command.args(["import", "--remove-source"]).arg(self.sandbox.path("card"));
        command.args(DESTINATIONS.map(|path| self.sandbox.path(path)));
        command
    }

    /// The import is stopped for a moment, to keep what is on the card at the instant of the pull.
    fn pull(&self, child: &Child, card: &Stick) {
        let id = Pid::from_raw(child.id() as i32);
        kill(id, Signal::SIGSTOP).unwrap();
        wait_until("the import has stopped", || {
            fs::read_dir(format!("/proc/{id}/task")).unwrap().flatten().all(|task| {
                let stat = fs::read_to_string(task.path().join("stat")).unwrap_or_default();
                stat.contains(") T ") || stat.contains(") Z ")
            })
        });
        fs::copy(self.sandbox.path("images/card"), self.sandbox.path("pulled-card")).unwrap();
        card.yank();
        kill(id, Signal::SIGCONT).unwrap();
    }

    /// Returns how many files have arrived, and how many have left the card.
    fn check_nothing_is_wrong_or_lost(&self) -> (usize, usize) {
        let (on_card, mut arrived) = (read_tree(&self.sandbox.path("card")), 0);
        for destination in DESTINATIONS {
            let there = read_tree(&self.sandbox.path(destination));
            for (path, bytes) in &there {
                assert!(self.expected.get(path) == Some(bytes), "{path:?} is wrong");
            }
            for (path, bytes) in &self.originals {
                let is_safe = there.contains_key(&Self::final_name(path));
                assert!(is_safe || on_card.get(path) == Some(bytes), "{path:?} is lost");
            }
            arrived += there.len() - 1;
        }
        (arrived, self.originals.len() - on_card.len())
    }

    fn check_complete(&self) {
        assert!(read_tree(&self.sandbox.path("card")).is_empty());
        for destination in DESTINATIONS {
            assert!(read_tree(&self.sandbox.path(destination)) == self.expected);
            let checked = self.sandbox.sh(&format!(
                "cd @/{destination}; test ! -e .automount-import; b3sum --check checksums.b3"
            ));
            assert_eq!(checked.lines().count(), self.originals.len());
        }
    }
}

fn cut_at_random_points(sandbox: &Sandbox, cut: Cut) {
    let scene = Scene::new(sandbox);
    sandbox.sh("mkfs.ext4 -q @/images/disk 32M");
    let disk = Stick::plug(&sandbox.path("images/disk"));
    sandbox.sh(&format!("mount {} @/disk", disk.node));
    let mut seed = 0x2545_f491_4f6c_dd1d_u64;
    let mut random = |below: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 40) as usize % below
    };
    let mut states = Vec::new();
    while states.len() < CUTS {
        // A random time would mostly fall into a flush. So the cut comes shortly after a random file has been begun,
        // has got its name, or has left the card.
        let (file, stage) = (random(scene.originals.len()), random(3));
        let path = scene.originals.keys().nth(file).unwrap();
        let destination = sandbox.path(DESTINATIONS[random(2)]);
        let part = destination.join(format!(".automount-import/{file}.part"));
        let (copy, original) =
            (destination.join(Scene::final_name(path)), sandbox.path("card").join(path));
        let is_due =
            || (stage == 0 && part.exists()) || (stage <= 1 && copy.exists()) || !original.exists();

        let mut card = scene.start_over();
        let mut child = scene.import().stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while !is_due() && child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_micros(50));
        }
        std::thread::sleep(Duration::from_micros(random(300) as u64));
        if child.try_wait().unwrap().is_some() {
            scene.check_complete();
            scene.take_out(card);
            continue;
        }
        match cut {
            Cut::Kill => child.kill().unwrap(),
            Cut::Pull => scene.pull(&child, &card),
        }
        let status = child.wait().unwrap();
        if cut == Cut::Pull {
            assert!(matches!(status.code(), Some(0 | 1)), "{status}");
            scene.take_out(card);
            card = scene.insert("pulled-card");
        }
        let state = scene.check_nothing_is_wrong_or_lost();
        if status.success() {
            assert_eq!(state.0, 2 * scene.originals.len(), "it claimed success");
        } else {
            states.push(state);
        }
        run(&mut scene.import()).ok();
        scene.check_complete();
        scene.take_out(card);
    }
    println!("(arrived, removed) at each cut: {states:?}");
    let all = 2 * scene.originals.len();
    assert!(states.iter().any(|state| state.0 < all) && states.iter().any(|state| state.0 == all));
}

#[test]
fn kills_lose_nothing_and_the_next_run_completes() {
    cut_at_random_points(&sandbox!(), Cut::Kill);
}

#[test]
fn pulled_cards_lose_nothing_and_the_next_run_completes() {
    cut_at_random_points(&sandbox!(), Cut::Pull);
}
