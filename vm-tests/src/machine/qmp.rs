//! A client for QEMU's control protocol.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout};

use serde_json::{Value, json};

pub struct Qmp {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
}

impl Qmp {
    pub fn new(requests: ChildStdin, replies: ChildStdout) -> Self {
        let mut qmp = Self { requests, replies: BufReader::new(replies) };
        qmp.execute("qmp_capabilities", json!({}));
        qmp
    }

    pub fn execute(&mut self, command: &str, arguments: Value) -> Value {
        let request = json!({ "execute": command, "arguments": arguments }).to_string();
        self.requests.write_all(request.as_bytes()).expect("QEMU is running");
        // The greeting and asynchronous events share the stream and are passed over.
        for line in (&mut self.replies).lines().map_while(Result::ok) {
            let mut reply: Value = serde_json::from_str(&line).expect("QEMU speaks JSON");
            assert!(reply["error"].is_null(), "QEMU refused {request}: {}", reply["error"]);
            if let Some(value) = reply.get_mut("return") {
                return value.take();
            }
        }
        panic!("QEMU exited during {request}");
    }
}
