//! The filesystems that are mounted automatically, and what each one needs.

/// How a filesystem without owners of its own is given one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ownership {
    /// It stores owners, so none is imposed.
    Stored,
    /// `uid`, `gid`, `dmask` and `fmask`.
    Masks,
    /// `uid`, `gid` and `umask`.
    Umask,
    /// `uid`, `gid`, `mode` and `dmode`.
    Modes,
}

#[derive(Debug)]
pub(crate) struct Filesystem {
    /// As blkid names it, then the other names that a rule's `fs_type` may use for it.
    pub names: &'static [&'static str],
    pub ownership: Ownership,
    pub defaults: &'static [&'static str],
    /// The names of the options that it takes, besides the generic and ownership ones. The list need not be complete:
    /// it only serves to drop an option that is known to be another filesystem's.
    pub options: &'static str,
    /// The repair tool and its arguments.
    pub checker: &'static [&'static str],
}

const fn stored(
    names: &'static [&'static str],
    options: &'static str,
    checker: &'static [&'static str],
) -> Filesystem {
    Filesystem { names, ownership: Ownership::Stored, defaults: &[], options, checker }
}

pub(crate) const ALLOWED: [Filesystem; 13] = [
    Filesystem {
        names: &["vfat"],
        ownership: Ownership::Masks,
        // FAT stores no modes. Without `quiet` only the owner may pretend to set one, and `rsync -a` gives up.
        defaults: &["shortname=mixed", "utf8=1", "quiet", "flush"],
        options: "shortname utf8 flush noflush iocharset codepage showexec errors discard tz time_offset allow_utime quiet noquiet usefree sys_immutable rodir check",
        checker: &["fsck.vfat", "-a"],
    },
    Filesystem {
        names: &["msdos"],
        ownership: Ownership::Masks,
        defaults: &["quiet", "flush"],
        options: "flush noflush codepage showexec errors discard tz time_offset allow_utime quiet noquiet usefree sys_immutable check",
        checker: &["fsck.vfat", "-a"],
    },
    Filesystem {
        names: &["exfat", "exfat-fuse"],
        ownership: Ownership::Masks,
        defaults: &["iocharset=utf8", "errors=remount-ro"],
        options: "iocharset errors discard time_offset sys_tz allow_utime keep_last_dots",
        checker: &["fsck.exfat", "-p"],
    },
    Filesystem {
        names: &["ntfs", "ntfs3", "ntfs-3g"],
        ownership: Ownership::Masks,
        defaults: &["windows_names"],
        options: "iocharset discard acl noacl windows_names nowindows_names big_writes locale permissions remove_hiberfile recover norecover force sparse prealloc showmeta nohidden hide_dot_files hide_hid_files sys_immutable compression streams_interface user_xattr",
        checker: &["ntfsfix", "--clear-dirty"],
    },
    Filesystem {
        names: &["iso9660"],
        ownership: Ownership::Modes,
        defaults: &["iocharset=utf8", "overriderockperm", "ro"],
        options: "iocharset utf8 norock nojoliet unhide map session overriderockperm nooverriderockperm check",
        checker: &[],
    },
    Filesystem {
        names: &["udf"],
        ownership: Ownership::Modes,
        defaults: &["iocharset=utf8"],
        options: "iocharset utf8 umask unhide undelete session",
        checker: &[],
    },
    Filesystem {
        names: &["hfsplus"],
        ownership: Ownership::Umask,
        defaults: &["nls=utf8"],
        options: "nls force session decompose nodecompose barrier nobarrier",
        checker: &["fsck.hfsplus", "-p"],
    },
    Filesystem {
        defaults: &["errors=remount-ro"],
        ..stored(
            &["ext4", "ext3", "ext2"],
            "errors data commit barrier nobarrier discard nodiscard acl noacl user_xattr noload norecovery usrquota grpquota prjquota journal_checksum grpid",
            &["e2fsck", "-p"],
        )
    },
    stored(
        &["xfs"],
        "nouuid norecovery discard nodiscard inode64 logbufs logbsize allocsize usrquota grpquota prjquota grpid",
        &["xfs_repair", "-n"],
    ),
    stored(
        &["btrfs"],
        "subvol subvolid compress compress-force autodefrag degraded device space_cache ssd nossd commit discard nodiscard acl noacl barrier nobarrier norecovery rescue nodatacow",
        &["btrfs", "check", "--readonly"],
    ),
    stored(
        &["f2fs"],
        "errors background_gc compress_algorithm discard nodiscard acl noacl user_xattr norecovery barrier nobarrier usrquota grpquota prjquota",
        &["fsck.f2fs", "-a"],
    ),
    Filesystem { defaults: &["ro"], ..stored(&["squashfs"], "threads", &[]) },
    Filesystem {
        defaults: &["ro"],
        ..stored(&["erofs"], "acl noacl user_xattr cache_strategy", &[])
    },
];

pub(crate) fn find(name: &str) -> Option<&'static Filesystem> {
    ALLOWED.iter().find(|filesystem| filesystem.names.contains(&name))
}

impl Filesystem {
    pub(crate) fn takes(&self, option_name: &str) -> bool {
        let for_ownership: &[&str] = match self.ownership {
            Ownership::Stored => &[],
            Ownership::Masks => &["uid", "gid", "umask", "dmask", "fmask"],
            Ownership::Umask => &["uid", "gid", "umask"],
            Ownership::Modes => &["uid", "gid", "mode", "dmode"],
        };
        for_ownership.contains(&option_name)
            || self.options.split(' ').any(|known| known == option_name)
    }
}

/// A way to mount a filesystem.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Driver<'a> {
    Kernel(&'a str),
    /// The name of a FUSE helper.
    Fuse(&'static str),
}

/// The drivers to try, in order.
pub(crate) fn drivers(fs_type: &str) -> Vec<Driver<'_>> {
    const NTFS: Driver<'_> = Driver::Fuse("ntfs-3g");
    const EXFAT: Driver<'_> = Driver::Fuse("mount.exfat-fuse");
    match fs_type {
        // Only ntfs-3g imposes the owner on every file, and survives a yank writable.
        "ntfs" => vec![NTFS, Driver::Kernel("ntfs3")],
        "ntfs-3g" => vec![NTFS],
        "exfat" => vec![Driver::Kernel("exfat"), EXFAT],
        "exfat-fuse" => vec![EXFAT],
        other => vec![Driver::Kernel(other)],
    }
}
