//! What the targets for config formats share.

use automount_core::{Config, Conversion};

/// `prefix` settles the format. The text must be refused with a message, or else convert to a config that loads and
/// converts to itself.
pub fn check_config(prefix: &str, data: &[u8]) {
    let without_comments =
        |toml: String| toml.lines().filter(|line| !line.starts_with('#')).collect::<String>();
    match Config::parse([prefix.as_bytes(), data].concat()) {
        Ok(config) => {
            let converted =
                Config::parse(config.to_toml()).unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(without_comments(converted.to_toml()), without_comments(config.to_toml()));
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}

/// For the formats that only `convert` reads. The text must be refused with a message, or else convert to a config that loads.
pub fn check_conversion(prefix: &str, data: &[u8]) {
    match Conversion::parse([prefix.as_bytes(), data].concat()) {
        Ok(conversion) => {
            Config::parse(conversion.toml()).unwrap_or_else(|error| panic!("{error}"));
        }
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}
