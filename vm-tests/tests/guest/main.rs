//! The product as its users meet it: real binaries, a real kernel, systemd and udevd. Each test
//! has a guest of its own, and groups related checks because a guest takes seconds to resume.

mod checks;
mod classes;
mod contents;
mod desktop;
mod doctor;
mod drives;
mod eject;
mod encrypted;
mod filesystems;
mod hands_off;
mod inhibit;
mod ntfs;
mod options;
mod package;
mod record;
mod service;
mod stacks;
mod swaps;
mod yank;
