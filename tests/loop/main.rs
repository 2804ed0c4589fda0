//! The binaries on real loop devices, each test in a mount namespace of its own.

mod apply;
mod by_hand;
mod checks;
mod configs;
mod daemon;
mod endurance;
mod faults;
mod hands_off;
mod machines;
mod media;
mod options;
mod socket;
mod steps;
