//! The control socket of `pi`'s daemon, on the host. So a desktop can run here, fast, and the guest needs none.
//!
//! Each connection is a request in a file of the share, and a file that the answer is added to.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::Guest;

const RELAY: &str = r#"
use IO::Socket::UNIX;
for (my $n = 0; ; $n++) {
    select undef, undef, undef, 0.1 until -e "/share/bridge/$n.request";
    next if fork;
    open my $request, "<", "/share/bridge/$n.request" or die;
    open my $answer, ">>", "/share/bridge/$n.answer" or die;
    open my $end, ">>", "/share/bridge/$n.end" or die;
    $> = 1000;
    if (my $socket = IO::Socket::UNIX->new("/run/user/1000/automount/control.sock")) {
        syswrite $socket, <$request>;
        while (sysread $socket, my $bytes, 65536) { syswrite $answer, $bytes }
    }
    syswrite $end, "\n";
    exit;
}"#;

impl Guest {
    /// Makes `state_dir` on the host stand for the state directory of `pi`'s daemon.
    pub fn bridge_control_socket(&self, state_dir: &Path) {
        let files = self.share().join("bridge");
        fs::create_dir(&files).expect("the share is writable");
        self.write("/usr/local/bin/relay", RELAY);
        self.sh("systemd-run perl /usr/local/bin/relay");
        let listener = UnixListener::bind(state_dir.join("control.sock")).expect("a new socket");
        thread::spawn(move || {
            for (number, stream) in listener.incoming().flatten().enumerate() {
                let stem = files.join(number.to_string());
                thread::spawn(move || relay(stream, &stem));
            }
        });
    }
}

/// It ends with the answer, or with the guest's share.
fn relay(mut stream: UnixStream, stem: &Path) -> io::Result<()> {
    let file = |extension| stem.with_extension(extension);
    let mut request = String::new();
    BufReader::new(&stream).read_line(&mut request)?;
    for (extension, text) in [("answer", ""), ("end", ""), ("new", &request)] {
        fs::write(file(extension), text)?;
    }
    fs::rename(file("new"), file("request"))?;
    let mut answer = File::open(file("answer"))?;
    loop {
        let has_ended = fs::metadata(file("end"))?.len() > 0;
        io::copy(&mut answer, &mut stream)?;
        if has_ended {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(20));
    }
}
