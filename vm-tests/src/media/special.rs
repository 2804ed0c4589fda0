//! Media that are encrypted, damaged or ambiguous on purpose.

use super::{Fs, Image};
use crate::host::text;

impl Image {
    /// This filesystem inside LUKS `version` 1 or 2, with a key derivation that costs nothing.
    pub fn encrypted(self, version: u8, passphrase: &str) -> Self {
        // Encrypting in place needs no device-mapper, which the host may lack. It keeps its
        // temporary header in the current directory.
        self.edit(
            r#"work=$(mktemp -d); trap 'rm -r "$work"' EXIT; cd "$work"
               printf %s "$3" >key
               truncate -s +8M "$1"
               cryptsetup reencrypt -q --encrypt --type luks2 --sector-size 512 --reduce-device-size 8M \
                   --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --disable-locks --key-file key "$1"
               [ "$2" = 2 ] || cryptsetup convert -q --disable-locks --type luks1 "$1""#,
            &[&version.to_string(), passphrase],
        );
        self
    }

    /// NTFS as Windows leaves it after hibernation or a fast start-up.
    pub fn hibernated_ntfs(label: &str) -> Self {
        Fs::Ntfs.image_with(label, &[("hiberfil.sys", &format!("hibr{}", "\0".repeat(8188)))])
    }

    /// A data drive after Fast Startup: no `hiberfil.sys`, only a log of version 2.0 that Windows has not closed.
    pub fn ntfs_after_fast_startup(label: &str) -> Self {
        let image = Fs::Ntfs.image(label);
        let runs = image.edit(r#"ntfsinfo -vi 2 "$1" | grep -A1 Runlist | tail -1"#, &[]);
        let cluster =
            runs.split_whitespace().nth(1).and_then(|hex| u64::from_str_radix(&hex[2..], 16).ok());
        let start = cluster.expect("the log has a first cluster") * 4096;
        let mut page = [0; 4096];
        page[..4].copy_from_slice(b"RSTR");
        // The header with its update sequence, and from 0x30 a restart area with no client in use.
        let fields: [(usize, u16); 15] = [
            (0x04, 0x1e),
            (0x06, 9),
            (0x10, 4096),
            (0x14, 4096),
            (0x18, 0x30),
            (0x1c, 2),
            (0x1e, 1),
            (0x38, 1),
            (0x3c, 0xffff),
            (0x40, 45),
            (0x44, 0xe0),
            (0x46, 0x40),
            (0x4a, 0x20),
            (0x54, 0x30),
            (0x56, 0x40),
        ];
        let client = [(0x80, 0xffff), (0x82, 0xffff)];
        let sector_ends = (1..=8).map(|sector| (sector * 512 - 2, 1));
        for (offset, value) in fields.into_iter().chain(client).chain(sector_ends) {
            page[offset..offset + 2].copy_from_slice(&value.to_le_bytes());
        }
        image.write_at(start, &[page, page].concat());
        image
    }

    /// What a yank under ntfs3 leaves at worst: the dirty flag is set in `$MFT`, and not yet in its mirror.
    pub fn yanked_ntfs(label: &str) -> Self {
        const VOLUME_RECORD: usize = 4 * 4096 + 3 * 1024;
        let image = Fs::Ntfs.image(label);
        let bytes = std::fs::read(image.path()).expect("the image exists");
        let mut words = bytes[VOLUME_RECORD..][..1024].chunks(8);
        let information = words.position(|word| word == [0x70, 0, 0, 0, 0x28, 0, 0, 0]);
        let flags = VOLUME_RECORD + 8 * information.expect("the record has that attribute") + 34;
        image.write_at(flags as u64, &[1]);
        image
    }

    /// An ext4 with an error that an unattended fsck repairs.
    pub fn repairable_ext4(label: &str) -> Self {
        Self::damaged_ext4(label, "set_inode_field file links_count 5")
    }

    /// An ext4 that the kernel would mount but an unattended fsck gives up on.
    pub fn unrepairable_ext4(label: &str) -> Self {
        Self::damaged_ext4(label, "unlink file")
    }

    fn damaged_ext4(label: &str, damage: &str) -> Self {
        let image = Fs::Ext4.image_with(label, &[("file", "content")]);
        image.edit(r#"debugfs -w -R "$2" "$1"; debugfs -w -R dirty "$1""#, &[damage]);
        image
    }

    /// UDF with the sector size of an optical disc.
    pub fn udf_disc(label: &str) -> Self {
        let image = Self::blank(16);
        image.edit(r#"mkudffs --utf8 --media-type=dvd --label="$2" "$1""#, &[label]);
        image
    }

    /// An installer image: the disk and its first partition, of type 0, show the same ISO 9660,
    /// and the second is an EFI partition.
    pub fn hybrid_iso(label: &str) -> Self {
        let (image, efi) = (Fs::Iso9660.image(label), Fs::Vfat.image("ISO_EFI"));
        image.edit(r#"cat "$2" >>"$1""#, &[text(efi.path())]);
        // sfdisk refuses a partition that starts at sector 0.
        let (iso_sectors, efi_sectors) = (2048, 32 * 2048);
        image.write_at(446, &mbr_entry(0, 0, iso_sectors));
        image.write_at(462, &mbr_entry(0xef, iso_sectors, efi_sectors));
        image.write_at(510, &[0x55, 0xaa]);
        image
    }

    /// Leaves the superblock of an earlier whole-disk ext4 in the gap after this disk's MBR.
    pub fn with_stale_signature(self, label: &str) -> Self {
        let old = Fs::Ext4.image(label);
        let copy = r#"dd if="$2" of="$1" bs=1k skip=1 seek=1 count=1000 conv=notrunc"#;
        self.edit(copy, &[text(old.path())]);
        self
    }
}

fn mbr_entry(kind: u8, start: u32, sectors: u32) -> Vec<u8> {
    [[0; 4], [kind, 0, 0, 0], start.to_le_bytes(), sectors.to_le_bytes()].concat()
}
