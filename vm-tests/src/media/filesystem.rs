//! Making a healthy filesystem of each type.

use std::fs;

use tempfile::TempDir;

use super::{Image, hfsplus};
use crate::host::text;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fs {
    Btrfs,
    Erofs,
    Exfat,
    Ext2,
    Ext3,
    Ext4,
    F2fs,
    HfsPlus,
    Iso9660,
    Ntfs,
    Squashfs,
    Udf,
    Vfat,
    Xfs,
}

impl Fs {
    /// An empty filesystem.
    pub fn image(self, label: &str) -> Image {
        self.image_with(label, &[])
    }

    /// A filesystem with files, given as name and content, in its root directory.
    pub fn image_with(self, label: &str, files: &[(&str, &str)]) -> Image {
        let tree = TempDir::new().expect("a temporary directory");
        for (name, content) in files {
            fs::write(tree.path().join(name), content).expect("room for a file");
        }
        // The image is $1, the label $2 and the directory of files $3.
        let (mebibytes, script) = match self {
            Self::Btrfs => (128, r#"mkfs.btrfs -q -L "$2" "$1""#),
            Self::Erofs => (0, r#"mkfs.erofs "$1" "$3""#),
            Self::Exfat => (16, r#"mkfs.exfat -L "$2" "$1""#),
            Self::Ext2 => (16, r#"mkfs.ext2 -q -L "$2" -d "$3" "$1""#),
            Self::Ext3 => (16, r#"mkfs.ext3 -q -L "$2" -d "$3" "$1""#),
            Self::Ext4 => (32, r#"mkfs.ext4 -q -L "$2" -d "$3" "$1""#),
            Self::F2fs => (64, r#"mkfs.f2fs -q -l "$2" "$1""#),
            Self::HfsPlus => return hfsplus::empty(label),
            Self::Iso9660 => (0, r#"xorrisofs -quiet -J -r -V "$2" -o "$1" "$3""#),
            Self::Ntfs => (
                16,
                r#"mkntfs -qFQ -L "$2" "$1"
                   cd "$3"; find . -type f -printf '%P\0' | xargs -0 -I{} ntfscp "$1" {} {}"#,
            ),
            Self::Squashfs => (0, r#"mksquashfs "$3" "$1" -noappend -quiet"#),
            Self::Udf => (16, r#"mkudffs --utf8 --blocksize=512 --label="$2" "$1""#),
            Self::Vfat => {
                (32, r#"mkfs.vfat -n "$2" "$1"; find "$3" -type f -exec mcopy -i "$1" {} :: \;"#)
            }
            Self::Xfs => (300, r#"mkfs.xfs -q -L "$2" "$1""#),
        };
        assert!(files.is_empty() || script.contains("$3"), "{self:?} is only made empty");
        let image = Image::blank(mebibytes);
        let script = format!("chmod 755 \"$3\"\n{script}\ntruncate -s %1M \"$1\"");
        image.edit(&script, &[label, text(tree.path())]);
        image
    }
}
