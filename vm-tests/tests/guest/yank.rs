//! Pulling a stick while a step uses it harms nothing on the host.

use automount_vm_tests::{Fs, Guest, Kernel, Usb, on_both_kernels};

#[test]
fn a_yank_during_rsync_delete_leaves_the_copy_whole() {
    // The second rsync would empty the copy if it ever ran against the bare mount point.
    let guest = Guest::with_daemon(
        r#"[[rule]]
        name = "mirror"
        match = { label = "PHOTOS" }
        on_mount = [
          { run = "rsync -rI --delete --bwlimit=8 {mount_point}/ /srv/copy/", continue_on_error = true },
          "rsync -r --delete {mount_point}/ /srv/copy/",
        ]
        on_remove = "touch /run/removed"
        "#,
    );
    let photo = "x".repeat(1 << 20);
    let files = ["a.jpg", "b.jpg", "c.jpg"].map(|name| (name, photo.as_str()));
    guest.sh(r"mkdir /srv/copy; cd /srv/copy
               head -c 1M /dev/zero | tr '\0' x | tee a.jpg b.jpg >c.jpg; md5sum * >/run/sums");

    let stick = guest.plug(Usb::Stick, &Fs::Vfat.image_with("PHOTOS", &files).in_partition());
    guest.wait_until("ls /srv/copy/.?.jpg.*");
    stick.yank();
    guest.wait_until("test -e /run/removed");
    guest.wait_until("! pgrep -x rsync");

    guest.sh("cd /srv/copy; md5sum --check /run/sums");
    guest.assert_media(&[]);
    guest.wait_logged("unsafe removal");
    assert_eq!(guest.wait_state("PHOTOS", "removed")["steps"][0]["result"], "killed");
}

on_both_kernels!(a_yank_during_a_copy_to_the_stick_writes_nothing_to_the_host);
fn a_yank_during_a_copy_to_the_stick_writes_nothing_to_the_host(kernel: Kernel) {
    let guest = Guest::with_product_on(kernel);
    // The writer is a grandchild that shrugs off errors and SIGTERM and recreates its directory.
    guest.write(
        "/srv/writer",
        r#"trap '' TERM
        (while :; do mkdir -p "$1/out"; cp /etc/passwd "$1/out/copy"; done) 2>/dev/null &
        wait"#,
    );
    guest.start_daemon(
        r#"[[rule]]
        name = "export"
        match = { label = "EXPORT" }
        on_mount = "sh /srv/writer {mount_point}"
        on_remove = "touch /run/removed"
        "#,
    );
    for fs in [Fs::Vfat, Fs::Ext4, Fs::Ntfs] {
        let stick = guest.plug(Usb::Stick, &fs.image("EXPORT").in_partition());
        guest.wait_until("test -e /media/EXPORT/out/copy");
        stick.yank();
        guest.wait_until("rm /run/removed");
        guest.exits(1, "pgrep -f '^[/a-z]*sh /srv/writer'");
        guest.assert_media(&[]);
    }
}
