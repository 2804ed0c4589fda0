//! Blocking D-Bus calls. Each use has a connection of its own, so nothing stays open in between.

use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use zbus::connection::Builder;
use zbus::message::Type;
use zbus::{MatchRule, MessageStream};

use crate::error::Error;

pub(crate) struct Bus {
    connection: zbus::Connection,
    service: &'static str,
}

impl Bus {
    /// Calls have no time-out: a check or a flush takes as long as it takes.
    pub(crate) fn system(service: &'static str) -> zbus::Result<Self> {
        Ok(Self { connection: zbus::block_on(Builder::system().build())?, service })
    }

    pub(crate) fn session(service: &'static str, timeout: Duration) -> zbus::Result<Self> {
        Ok(Self {
            connection: zbus::block_on(Builder::session().method_timeout(timeout).build())?,
            service,
        })
    }

    pub(crate) fn call<B: serde::Serialize + zbus::wire::DynamicType>(
        &self,
        path: &str,
        interface: &str,
        method: &str,
        body: &B,
    ) -> zbus::Result<zbus::Message> {
        zbus::block_on(self.connection.call_method(
            Some(self.service),
            path,
            Some(interface),
            method,
            body,
        ))
    }

    /// The signals of an interface, from whoever sends them. It blocks for each, and ends with the bus.
    pub(crate) fn signals(
        &self,
        interface: &'static str,
    ) -> zbus::Result<impl Iterator<Item = zbus::Message> + Send + use<>> {
        let rule = MatchRule::builder().msg_type(Type::Signal).interface(interface).build()?;
        let mut stream =
            zbus::block_on(MessageStream::for_match_rule(rule, &self.connection, None))?;
        Ok(std::iter::from_fn(move || {
            zbus::block_on(poll_fn(|context| Pin::new(&mut stream).poll_next(context)))?.ok()
        }))
    }
}

/// The error's D-Bus name, which is empty if it has none, and its text.
pub(crate) fn describe(error: &zbus::Error) -> (String, Error) {
    match error {
        zbus::Error::MethodError(name, text, _) => {
            (name.to_string(), Error::failed(text.as_deref().unwrap_or(name.as_str())))
        }
        zbus::Error::FDO(standard) => {
            (zbus::DBusError::name(&**standard).to_string(), Error::failed(standard))
        }
        other => (String::new(), Error::failed(other)),
    }
}
