//! What the guest's kernel says is mounted, whoever mounted it.

use shell_words::quote;

use crate::Guest;

/// One line of mountinfo.
#[derive(Debug)]
pub struct Mount {
    pub source: String,
    pub fs_type: String,
    options: String,
}

impl Mount {
    #[track_caller]
    pub fn assert_options(&self, expected: &[&str]) {
        for option in expected {
            assert!(self.options.split(',').any(|o| o == *option), "no {option} in {self:?}");
        }
    }
}

impl Guest {
    /// Waits until something is mounted at `target`.
    #[track_caller]
    pub fn wait_mounted(&self, target: &str) -> Mount {
        let query = format!("findmnt -rn -o SOURCE,FSTYPE,OPTIONS -M {}", quote(target));
        let line = self.wait_until(&query);
        let fields: Vec<_> = line.split_whitespace().map(str::to_owned).collect();
        let Ok([source, fs_type, options]) = <[String; 3]>::try_from(fields) else {
            panic!("more than one mount at {target}:\n{line}");
        };
        Mount { source, fs_type, options }
    }

    /// Waits until the mount at `target` and its directory are gone.
    #[track_caller]
    pub fn wait_cleaned_up(&self, target: &str) {
        // Asks the parent, because a dead mount may fail `stat` just as a missing one does.
        let (parent, name) = target.rsplit_once('/').expect("an absolute path");
        self.wait_until(&format!("! ls -A {parent} | grep -Fx {}", quote(name)));
    }

    /// Asserts that `/media` holds exactly these directories, each with one mount.
    #[track_caller]
    pub fn assert_media(&self, names: &[&str]) {
        let mut expected = names.to_vec();
        expected.sort_unstable();
        let mounts = self.sh("findmnt -ln -o TARGET | sed -n 's|^/media/||p' | sort");
        assert_eq!(mounts.lines().collect::<Vec<_>>(), expected, "mounts under /media");
        let directories = self.sh("ls -A /media");
        assert_eq!(directories.lines().collect::<Vec<_>>(), expected, "directories in /media");
    }

    /// How often something was mounted at `target` since the guest booted.
    pub fn times_mounted(&self, target: &str) -> usize {
        self.sh("cat /run/mount-history").lines().filter(|line| *line == target).count()
    }

    /// Asserts that no mapping, array or loop device exists.
    #[track_caller]
    pub fn assert_no_virtual_devices(&self) {
        let left = self.sh("grep -E ' (dm-|md|loop)[0-9]' /proc/partitions || true
                            grep -s ^md /proc/mdstat || true");
        assert_eq!(left, "", "virtual devices are left");
    }
}
