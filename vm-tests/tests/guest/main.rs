//! The product as its users meet it: real binaries, a real kernel, systemd and udevd. Each test
//! has a guest of its own, and groups related checks because a guest takes seconds to resume.

mod ask;
mod backup;
mod button;
mod camera;
mod checks;
mod classes;
mod contents;
mod desktop;
mod doctor;
mod drives;
mod eject;
mod encrypted;
mod filesystems;
mod first_minutes;
mod foreign_encryption;
mod guarantees;
mod hands_off;
mod import;
mod inhibit;
mod journals;
mod layers;
mod migrating;
mod ntfs;
mod options;
mod package;
mod read_only;
mod record;
mod resets;
mod service;
mod stacks;
mod staying;
mod swaps;
mod tray;
mod yank;
