use super::*;

/// The position, the message and the suggestion on one line.
pub(super) fn complaint(text: impl AsRef<[u8]>) -> String {
    let error = Config::parse(text).unwrap_err();
    assert!(error.suggestion().is_some() && !error.to_string().is_empty(), "{error}");
    Error::from(error).to_string()
}

/// Without the comments, which name lines of the original.
pub(super) fn converted(text: impl AsRef<[u8]>) -> String {
    let toml = Config::parse(text).unwrap().to_toml();
    toml.lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect::<Vec<_>>()
        .join("\n")
}

#[test]
fn a_mistake_is_pointed_at_with_its_cure() {
    for (text, expected) in [
        (
            "[[rule]]\nmatch = { lable = 'x' }",
            "config:2:11: unknown key `lable`; did you mean `label`?",
        ),
        (
            "[[rule]]\nuuid = 'x'",
            "config:2:1: unknown key `uuid`; put it inside `match = { uuid = … }`",
        ),
        ("mount_root = '/mnt'", "unknown key `mount_root`; put it below a line `[settings]`"),
        ("[[rules]]", "config:1:3: unknown key `rules`; did you mean `rule`?"),
        ("[rule]", "write [[rule]]"),
        (
            "[default]\non_mount = ['true',\n  'echo {uid}']",
            "config:3:9: unknown placeholder `{uid}`; did you mean `{uuid}`?",
        ),
        (
            "default.on_mount = { run = 'x', user = 'rot' }",
            "config:1:41: unknown user `rot`; did you mean `root`?",
        ),
        ("settings.owner = 'root:no-such-group'", "config:1:24: unknown group"),
        ("[[rule]]\nmatch.label_regex = 'a('", "config:2:22: bad regex `a(`: unclosed group"),
        ("[[rule]]\nmatch.uuid = 1234", "integer `1234` does not fit here; write text in quotes"),
        ("[[rule]]\nmatch.uuid = []", "`uuid` is empty"),
        ("[[rule]]\nmatch.not = {}", "`not` is empty"),
        ("[[rule]]\nmatch.any = [{}]", "`any` is empty"),
        ("[[rule]]\nmatch.parent = {}", "`parent` is empty"),
        ("[[rule]]\nmatch.min_size = '4 gigs'", "is not a size"),
        ("[[ignore]]", "would ignore every device"),
        ("[[rule]]\nname = 'default'", "cannot be named"),
        ("default.match = {}", "takes neither"),
        ("default.eject = 'yes'", "write true or false"),
        ("default.unmount = 'allways'", "config:1:20: `allways` does not fit here"),
        ("default.unmount = 1", "write true or false, or \"always\""),
        ("default.eject = [true]", "write true or false, or \"always\""),
        ("default.on_mount = { import = 'DCIM' }", "an import needs a destination"),
        ("default.on_mount = { import = [], to = '/a' }", "`import` is empty"),
        ("default.on_mount = { import = '', to = '/a' }", "for the whole volume"),
        ("default.on_mount = { import = '../x', to = '/a' }", "leads out of the volume"),
        (
            "default.on_mount = { import = 'a', to = '~/photos' }",
            "config:1:42: the destination `~/photos` is not",
        ),
        ("default.on_mount = { import = 'a', to = '/a/{label:raw}' }", "let a medium choose"),
        ("default.on_mount = { import = 'a', to = '/a/{label}/../..' }", "leads out of /a/"),
        (
            "default.on_mount = { import = 'a', to = '{mount_point}/b' }",
            "cannot be a part of this path",
        ),
        ("default.on_mount = { import = 'a', to = '/a', include = [] }", "`include` is empty"),
        ("default.on_mount = { import = 'a', to = '/a', exclude = '[' }", "is not a glob"),
        ("default.on_mount = { import = 'a', to = '/a', by_date = '../%Y' }", "`../%Y`"),
        ("default.on_mount = { import = 'a', to = '/a', run = 'b' }", "exactly one of"),
        (
            "default.on_mount = { import = 'a', to = '/a', ok_status = 1 }",
            "belongs to a run or shell",
        ),
        ("default.on_mount = { run = 'a', to = '/a' }", "`to` belongs to an import step"),
        ("default.on_mount = { run = 'a', remove_source = true }", "belongs to an import step"),
        ("default.every = 'daily'", "is not a duration"),
        ("default.on_mount = { run = 'a', ok_status = [] }", "could never succeed"),
        ("default.on_mount = { run = 'a', ok_status = [0, 256] }", "from 0 to 255"),
        ("default.on_mount = { run = 'a', ok_status = '0' }", "such as [0, 1]"),
        ("default.on_mount = { notify = 'a', ok_status = 1 }", "belongs to a run or shell step"),
        ("default.on_mount = { run = 'a', name = ' ' }", "a step cannot be named"),
        ("default.mount.path = []", "an empty list"),
        ("default.mount.path = ['{name}', 'spare']", "would never be used"),
        ("default.mount.path = ['usb0', '../usb1']", "holds `..`"),
        ("default.mount.idle = '10ms'", "between a second and a week"),
        ("default.mount = [{ idle = '1m' }, { path = 'b' }]", "a rule with one mount"),
        ("default.mount.path = '{date}'", "has no value yet"),
        ("default.mount = 'backup'", "a table such as { path"),
        ("default.mount.options = ['uid={label}']", "a placeholder in mount options"),
        ("default.mount.options = 'bind'", "is not a way to mount"),
        ("default.mount.path = '{mount_point}/x'", "has no value yet"),
        ("default.unlock.key_file = 'key'", "relative path"),
        ("default.unlock = [{}]", "takes one table"),
        ("default.on_mount = { run = 'a', shell = 'b' }", "exactly one of"),
        ("default.on_mount = { run = 'a', icon = 'b' }", "belong to a notify step"),
        ("default.on_mount = { run = 'a', timeout = 'soon' }", "is not a duration"),
        ("default.on_mount = { run = 'a', if_exists = '../x' }", "is not a path on the volume"),
        (
            "default.on_mount = { run = 'a', env.PATH = '{mount_point}' }",
            "would let it choose what runs",
        ),
        ("default.on_mount = { run = ['sh', '-c', 'echo {label}'] }", "inside the script of `sh`"),
        ("default.on_mount = 'a | b'", "write the step as { shell"),
        ("settings.source = 'kernal'", "did you mean `kernel`?"),
        ("settings.mount_root = 'media'", "is relative"),
        ("settings.options = ['suid']", "for every medium"),
        ("settings.poll_interval = 0", "below 10ms"),
        ("settings.owner = “root”", "config:1:18: “ is a typographic quote"),
        ("settings.dry_run =\u{a0}true", "non-breaking space"),
        ("[settings]\ndry_run = true\ndry_run = false", "config:3:1: duplicate key"),
        ("settings.owner = 'root", "config:1:"),
        ("// note\n{}", "and no comments"),
    ] {
        assert!(complaint(text).contains(expected), "{text}\n{}", complaint(text));
    }
}

#[test]
fn each_limit_is_refused_by_name() {
    let nested = |depth| {
        format!(
            "[[rule]]\nmatch = {}{{ bus = 'usb' }}{}",
            "{ not = ".repeat(depth),
            " }".repeat(depth)
        )
    };
    assert!(Config::parse(nested(30)).is_ok());
    assert!(Config::parse(format!("default.on_mount = 'echo {0}' # {0}", "[.".repeat(40))).is_ok());
    for (text, limit) in [
        ("#".repeat((16 << 20) + 1), "limit of 16 MiB"),
        (nested(32), "limit of 32 levels"),
        ("a.".repeat(40) + "a = 1", "limit of 32 levels"),
        (format!("{{\"rules\": {}", "[".repeat(40)), "limit of 32 levels"),
        (format!("on added:\nrun {}", "$(".repeat(40)), "limit of 32 levels"),
        (r"rule = [{ match.label_regex = '\w{999}{999}' }]".into(), "limit of 1 MiB"),
        (format!("rule = [{{ match.label = '{}' }}]", "[".repeat(5000)), "limit of 4096 bytes"),
    ] {
        assert!(complaint(&text).contains(limit), "{limit}");
    }
}

const EVERYTHING: &str = r#"[settings]
mount_root = "/srv/media"
source = "poll"
poll_interval = "2s"
owner = "root:root"
group = "root"
options = ["noatime"]
include_system = true
dry_run = true
[[ignore]]
uuid = ["a", "b"]
[[rule]]
name = "all"
match = { label = "Café*", label_regex = '^\d', min_size = "1000", removable = true, parent = { driver = "uas", attribute = { speed = "5000" } }, not = { bus = "ata" }, any = [{ tag = "a" }, { port = "1-1" }], property = { A = "b" }, attribute = { "queue/rotational" = "1" } }
unlock = { key_command = "pass show {uuid}" }
assemble = true
mount = [{ path = "a/{label|'no name'}", options = ["ro"], fs_type = "ext4", owner = "0", check = true }, {}]
on_insert = "echo 'a b' {{c}}"
on_mount = [
  { shell = 'echo "$A"', env = { A = "{label:raw}" }, user = "root", timeout = "2h", if_exists = "DCIM", wait = false, continue_on_error = true },
  { notify = "a", summary = "b", icon = "c", urgency = "low", timeout = "never" },
  { import = ["DCIM", "/"], to = "/srv/{name}", include = ["*.JPG", "*.CR3"], exclude = "MISC", by_date = "%Y/%m-%d", remove_source = true },
]
on_success = { name = "ping", run = "ping {date}T{time} {summary}", ok_status = [0, 1] }
unmount = "always"
eject = true
every = "1day"
[default]
unlock = true
mount = false"#;

#[test]
fn every_key_survives_being_printed() {
    assert_eq!(converted(EVERYTHING), EVERYTHING);
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let glue =
        "filter café { label = \"Café\" }\nmatch café {\n  post_mount_command = 'a\n  b'\n}\n";
    let udisksevt = "set shell-command = \"/bin/sh\"\non added:\n  notify \"Café\"\n  run a | b\n";
    let pautomount = "{\n  \"rules\": [ { \"label\": \"Café\", \"mount\": true } ]\n}\n";
    for clean in [EVERYTHING, glue, udisksevt, pautomount] {
        let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
            format!("{mark}{}", clean.replace('\n', "\r\n"))
                .encode_utf16()
                .flat_map(bytes)
                .collect::<Vec<u8>>()
        };
        let mut variants = vec![
            format!("\u{feff}{clean}").into_bytes(),
            clean.replace('\n', "\r\n").into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            clean.trim_end().into(),
            format!("\n\n{clean}\n\n").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
        ];
        // Inside a quoted script, white space is the script's own.
        if clean != glue {
            variants.extend([
                clean.replace('\n', " \t\n").into_bytes(),
                clean.replace("\n  ", "\n\t").replace(" = ", "\t=\t").into_bytes(),
            ]);
        }
        for variant in variants {
            assert_eq!(converted(&variant), converted(clean));
        }
        let latin1: Vec<u8> = clean.chars().map(|c| c as u8).collect();
        let line = clean.lines().position(|line| line.contains('é')).unwrap() + 1;
        assert!(
            complaint(&latin1).starts_with(&format!("config:{line}:"))
                && complaint(&latin1).contains("legacy code page")
        );
        assert!(
            complaint(clean.replace("\"Café", "“Café").replace("Café\"", "Café”"))
                .contains("typographic quote"),
            "{clean}"
        );
    }
}

#[test]
fn check_warns_of_what_cannot_work() {
    for (text, expected) in [
        (
            "rule = [{ match.label = 'A*' }, { match = { label = 'AB', bus = 'usb' } }]",
            "rule `rule-2`: it can never match: rule `rule-1` comes first",
        ),
        ("rule = [{ match = {} }, { match.uuid = 'a' }]", "can never match an external device"),
        ("ignore = [{ uuid = 'A' }]\nrule = [{ match.uuid = 'a' }]", "the [[ignore]]"),
        ("rule = [{ match = { min_size = 2, max_size = 1 } }]", "min_size is above max_size"),
        ("rule = [{ match = { bus = 'usb', not.bus = 'usb' } }]", "`not` rules out"),
        (
            "rule = [{ name = 'a', match.bus = 'usb' }, { name = 'a', match.bus = 'mmc' }]",
            "the same name",
        ),
        ("[[rule]]", "has no `match`"),
        ("default.on_mount = ['ls', '-l']", "each item of a list is a step"),
        ("default.mount.path = '~/stick'", "home directory in full"),
        ("rule = [{ match.fs_type = 'FAT32' }]", "write `vfat`"),
        ("rule = [{ match.uuid = 'UUID=12AB-34CD' }]", "write `12AB-34CD`"),
        ("default.on_mount = 'echo {error}'", "only in on_error"),
        (
            "rule = [{ match.bus = 'usb', mount = false, eject = true, on_mount = 'ls' }]",
            "on_mount never runs",
        ),
        ("default.on_mount = 'no-such-program-anywhere'", "`no-such-program-anywhere` is missing"),
        ("default = { on_mount = 'ls', eject = 'always', every = '1d' }", "in place of `eject`"),
        ("default.every = '1d'", "no on_insert or on_mount steps to repeat"),
        ("default = { mount = false, unmount = true }", "nothing to take down"),
        ("default.on_mount = { import = 'a', to = '/no/such/{name}' }", "/no/such/ does not exist"),
        ("default.on_mount = { import = 'DCIM/*.JPG', to = '/' }", "put the pattern in `include`"),
        ("default.on_unmount = { import = 'a', to = '/' }", "move it to on_mount"),
        (
            "default = { mount.options = 'ro', on_mount = { import = 'a', to = '/', remove_source = true } }",
            "mounted with `ro`",
        ),
        ("default.on_success = 'echo {summary}'", "this rule has none"),
        ("default.unmount = true", "as soon as it is mounted"),
        (
            "default = { eject = true, on_success = 'ls {mount_point}' }",
            "after the volume is unmounted",
        ),
        ("default.on_mount = { run = 'ls', ok_status = 1 }", "lacks 0"),
        ("default.on_insert = 'ls {mount_point}'", "does not exist yet"),
        ("default.mount.options = 'noatim'", "`noatim` is unknown"),
        ("default.unlock.key_file = '/etc/passwd'", "readable or writable by others"),
    ] {
        let warnings = Config::parse(text).unwrap().check();
        assert!(warnings.iter().any(|warning| warning.contains(expected)), "{text}\n{warnings:?}");
    }
    let nightly =
        "default = { on_mount = 'ls', on_success = 'ls', unmount = 'always', every = '1d' }";
    assert_eq!(Config::parse(nightly).unwrap().check(), [""; 0]);
    assert_eq!(
        Config::parse("rule = [{ match.label = 'AB', on_mount = 'ls' }, { match.label = 'A*' }]")
            .unwrap()
            .check(),
        [""; 0]
    );
}

fn warnings_at_load(step: &str) -> Vec<String> {
    Config::parse(format!("default.on_mount = ['true', {step}]")).unwrap().warnings().to_vec()
}

#[test]
fn loading_warns_of_each_habit_of_the_shell() {
    for (step, expected) in [
        (
            "'cp -r {mount_point} ~/photos/'",
            "config:1: [default]: on_mount step 2: the `~` in `~/photos/`",
        ),
        (r#""cp a '~/My Photos'""#, "home directory in full"),
        ("'cp a ~pi/photos'", "home directory in full"),
        ("'~/bin/backup'", "home directory in full"),
        ("'restic backup --repo=~/repo /etc'", "home directory in full"),
        ("{ run = ['cp', 'a', '~'] }", "home directory in full"),
        ("'cp {mount_point}/*.JPG /srv/'", "`{mount_point}/*.JPG` is not matched against files"),
        (r#"'nice rsync -a "{mount_point}/*" /srv/'"#, "name the directory"),
        ("{ run = ['rm', '{mount_point}/*.tmp'] }", "name the directory"),
        ("'exiftool {mount_point}/IMG_????.JPG'", "quote it if"),
        ("'mpv {mount_point}/[0-9].mp3'", "quote it if"),
        ("'cp a $HOME/photos'", "`$HOME` is passed as it is"),
        (r#"'cp a "$HOME/photos"'"#, "`$HOME` is passed as it is"),
        ("{ run = ['cp', 'a', '$HOME'] }", "`$HOME` is passed as it is"),
        ("'cp a ${{HOME}}'", "`${` is passed as it is"),
        ("'ls $AUTOMOUNT_MOUNT_POINT'", "write {mount_point}"),
        ("'ls ${mount_point}'", "a placeholder needs none"),
        ("'mkdir /srv/$(date)'", "`$(` is passed as it is"),
        ("'mkdir /srv/`date`'", "backquotes"),
        ("'BORG_REPO=/mnt/repo borg prune'", "write env = { BORG_REPO = "),
        ("'cd {mount_point}'", "`cd` needs a shell"),
        ("{ run = ['ls', '>', '/tmp/list'] }", "`>` is passed as an argument"),
        ("{ run = 'a', env.PATH = '$PATH:/opt/bin' }", "in PATH, `$PATH` is not expanded"),
        ("{ run = 'a', env.REPO = '~/repo' }", "in REPO, the `~`"),
        (
            "{ run = 'a', if_exists = 'DCIM/*.JPG' }",
            "in if_exists, `DCIM/*.JPG` is taken as a plain name",
        ),
        ("{ notify = '$AUTOMOUNT_LABEL is done' }", "or a placeholder"),
        ("{ shell = 'ls $AUTOMOUNT_MOUNTPOINT' }", "did you mean `$AUTOMOUNT_MOUNT_POINT`?"),
        (
            r#"{ shell = 'ls "${AUTOMOUNT_PATH:?}"' }"#,
            "`$AUTOMOUNT_PATH` is unknown, and will be empty",
        ),
        ("{ run = ['sh', '-c', 'ls $AUTOMOUNT_LABLE'] }", "did you mean `$AUTOMOUNT_LABEL`?"),
        ("{ shell = 'mkdir /srv/{date}' }", r#"write "$AUTOMOUNT_DATE""#),
    ] {
        let warnings = warnings_at_load(step);
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{step}\n{warnings:?}");
    }
    let config =
        Config::parse("[[rule]]\nname = 'r'\nmatch = {}\nunlock.key_command = 'cat ~/secret'")
            .unwrap();
    assert!(
        matches!(config.warnings(), [only] if only.contains("rule `r`: `~`") && !only.contains("secret"))
    );
}

#[test]
fn what_is_meant_as_it_is_gets_no_warning_even_after_convert() {
    for step in [
        r#""find {mount_point} -name '*.JPG' -delete""#,
        "'find {mount_point} -iname *.jpg -exec ls {{}} +'",
        "{ run = ['find', '{mount_point}', '-path', '{mount_point}/*', '-exec', 'ls', '{{}}', ';'] }",
        r#""rsync -a --exclude '/*.tmp' --include=*.JPG -f '- *.o' nas:~/a/* {mount_point}/""#,
        r#""unzip /srv/a.zip '*.txt'""#,
        r"'unzip /srv/a.zip \*.txt'",
        r#""grep -E '^a.*$HOME$' /etc/passwd""#,
        r"'echo \$HOME costs 5$ or $5 a~b ~.bak'",
        "'curl -fsS https://example.com/ping?from={name}&a[]=1'",
        "'logger [automount] Done?'",
        r#""sh -c 'cp ~/a/* $HOME/$AUTOMOUNT_NAME'""#,
        r#""sudo su pi -c \"ls ~/* $HOME\"""#,
        r#""awk '{{ print $NF }}' /proc/mounts""#,
        "'ssh nas ls ~/backups/* $HOME'",
        "'env LC_ALL=C ls'",
        "{ run = 'a', env = { BORG_PASSPHRASE = 'a$b*`c`' } }",
        r#"{ shell = 'cp ~/* "${AUTOMOUNT_MOUNT_POINT:?}/$AUTOMOUNT_DATE-${date}"' }"#,
        "{ shell = 'AUTOMOUNT_MINE=1; echo $AUTOMOUNT_MINE $AUTOMOUNT_OURS', env.AUTOMOUNT_OURS = '1' }",
        r#"{ shell = "jq '{date: .d}' /srv/a.json" }"#,
    ] {
        assert_eq!(warnings_at_load(step), [""; 0], "{step}");
        let again = Config::parse(converted(format!("default.on_mount = {step}"))).unwrap();
        assert_eq!(again.warnings(), [""; 0], "{step}");
    }
}

#[test]
fn remap_needs_an_owner_in_the_mount_or_in_the_settings() {
    let error = Config::parse("[[rule]]\nmatch = {}\nmount.remap = true").unwrap_err().to_string();
    assert!(error.contains("config:1") && error.contains("`remap` needs an `owner`"), "{error}");
    let keys = "{ path = [\"a\", \"b\"], idle = \"10m\", on_demand = true, remap = true }";
    let config = Config::parse(format!("settings.owner = 'root'\ndefault.mount = {keys}")).unwrap();
    assert!(config.to_toml().contains(keys), "{}", config.to_toml());
}
