//! What a line of fstab asks of a mount.

use super::options;
use crate::error::Result;
use crate::host::fstab::TabEntry;
use crate::rules::parse_options;

impl TabEntry {
    fn has_option(&self, wanted: &str) -> bool {
        self.options.split(',').any(|option| option == wanted)
    }

    /// The option by which it leaves mounting to a person or to systemd, if it has one.
    pub(crate) fn why_not_automatic(&self) -> Option<&'static str> {
        let last = self.options.split(',').rfind(|option| matches!(*option, "auto" | "noauto"));
        let on_access = Some("x-systemd.automount").filter(|option| self.has_option(option));
        on_access.or((last == Some("noauto")).then_some("noauto"))
    }

    /// `None` leaves it to the signature.
    pub(super) fn named_type(&self) -> Option<&str> {
        match self.fs_type.as_str() {
            "" | "auto" => None,
            list if list.contains(',') => None,
            "lowntfs-3g" => Some("ntfs-3g"),
            name => Some(name),
        }
    }

    /// Those of its options that are for the kernel, with what the others imply.
    pub(super) fn mount_options(&self) -> Result<Vec<String>> {
        let for_kernel = |option: String| match option.as_str() {
            "user" | "users" => Some("noexec".to_owned()),
            // Any stick can have the label that the line names.
            "suid" | "dev" => None,
            _ => Some(option).filter(|option| !options::is_for_fstab(option)),
        };
        let all =
            parse_options(&self.options).map_err(|error| error.during("its line in fstab"))?;
        Ok(all.into_iter().filter_map(for_kernel).collect())
    }
}

#[cfg(test)]
mod tests {
    use crate::host::fstab::parse;

    #[test]
    fn a_line_gives_its_type_and_the_options_that_are_for_the_kernel() {
        let lines = parse(
            b"a /a ntfs-3g defaults,nofail,users,exec,suid,x-systemd.device-timeout=1,uid=7 0 2\n\
              b /b auto noauto\nc /c udf,iso9660 noauto,auto\nd /d ext4 x-systemd.automount\n",
        );
        assert_eq!(lines[0].mount_options().unwrap(), ["noexec", "exec", "uid=7"]);
        let read: Vec<_> =
            lines.iter().map(|line| (line.named_type(), line.why_not_automatic())).collect();
        let on_access = (Some("ext4"), Some("x-systemd.automount"));
        assert_eq!(
            read,
            [(Some("ntfs-3g"), None), (None, Some("noauto")), (None, None), on_access]
        );
    }
}
