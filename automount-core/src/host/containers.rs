//! Telling a container by the name that its manager gives to its cgroup.

use crate::text::printable;

/// What a part of the path starts with, and whose it is. An id follows, of which tools show twelve digits.
const BY_ID: [(&str, &str); 5] = [
    ("/docker-", "Docker"),
    ("/docker/", "Docker"),
    ("/libpod-", "Podman"),
    ("/cri-containerd-", "Kubernetes"),
    ("/crio-", "Kubernetes"),
];
const BY_NAME: [(&str, &str); 4] = [
    ("/lxc.payload.", "LXC"),
    ("/lxc/", "LXC"),
    ("/systemd-nspawn@", "systemd"),
    ("/machine.slice/machine-", "systemd"),
];

/// As `the Docker container 3f2a9c1be047`, for a line of `/proc/PID/cgroup`.
pub(super) fn in_cgroup(line: &str) -> Option<String> {
    let after = |prefix| {
        let part = line.split_once(prefix)?.1.split('/').next()?;
        Some(part.trim_end_matches(".scope").trim_end_matches(".service"))
    };
    let is_id = |id: &&str| id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    let by_id = |(prefix, manager)| Some((manager, after(prefix).filter(is_id)?.get(..12)?));
    let by_name = |(prefix, manager)| Some((manager, after(prefix)?));
    let (manager, name) =
        BY_ID.into_iter().find_map(by_id).or_else(|| BY_NAME.into_iter().find_map(by_name))?;
    // systemd escapes the dashes in a name.
    Some(format!("the {manager} container {}", printable(name.replace(r"\x2d", "-"))))
}

#[cfg(test)]
mod tests {
    use super::in_cgroup;

    #[test]
    fn knows_the_usual_managers_and_not_their_own_services() {
        let id = "3f2a9c1be047".to_owned() + &"0".repeat(52);
        for (line, expected) in [
            ("0::/system.slice/docker-ID.scope", Some("Docker container 3f2a9c1be047")),
            ("4:memory:/docker/ID", Some("Docker container 3f2a9c1be047")),
            ("0::/machine.slice/libpod-ID.scope/container", Some("Podman container 3f2a9c1be047")),
            ("0::/lxc.payload.media/system.slice/a.service", Some("LXC container media")),
            (
                r"0::/machine.slice/machine-my\x2dnas.scope/payload",
                Some("systemd container my-nas"),
            ),
            ("0::/system.slice/docker-compose.service", None),
            ("0::/machine.slice/libpod-conmon-ID.scope", None),
        ] {
            let expected = expected.map(|words| format!("the {words}"));
            assert_eq!(in_cgroup(&line.replace("ID", &id)), expected, "{line}");
        }
    }
}
