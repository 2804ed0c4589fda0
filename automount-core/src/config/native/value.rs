//! Values that can be written in several ways, checked while they are read so that an error points at them.

use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use serde::de::value::MapAccessDeserializer;
use serde::de::{
    self, Deserialize, DeserializeOwned, Deserializer, MapAccess, SeqAccess, Unexpected, Visitor,
};

use crate::error::{Error, Result};
use crate::text::{parse_duration, parse_size};

/// serde's errors are one string, so cause and cure travel with this between them. Neither can contain it.
pub(super) const CURE_FOLLOWS: char = '\u{1f}';

pub(super) trait Value: Sized {
    /// Completes "write …".
    const EXPECTED: &str;
    /// The texts to offer in an editor.
    #[cfg_attr(not(test), expect(dead_code, reason = "only the schema reads it"))]
    const CHOICES: &[&str] = &[];
    const TAKES_TEXT: bool = true;
    const TAKES_NUMBER: bool = false;
    const TAKES_TABLE: bool = false;
    /// Whether `true` and `false` are values of their own, and not short for lists.
    const TAKES_BOOL: bool = false;
    type Table: DeserializeOwned;

    fn from_text(_text: &str) -> Result<Self> {
        Err(Error::invalid("text does not fit here").with_cure(format!("write {}", Self::EXPECTED)))
    }

    fn from_table(_table: Self::Table) -> Result<Self> {
        Err(Error::invalid("a table does not fit here")
            .with_cure(format!("write {}", Self::EXPECTED)))
    }

    /// What `true` and `false` stand for, as a list of none or one.
    fn from_bool(_value: bool) -> Option<Vec<Self>> {
        None
    }
}

#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub(super) struct NoTable {}

pub(super) struct One<T>(pub T);

/// One value, or a list of them.
pub(super) struct Many<T> {
    pub items: Vec<T>,
    pub is_list: bool,
}

struct Reader<T> {
    takes_list: bool,
    value: PhantomData<T>,
}

fn single<T, E: de::Error>(result: Result<T>) -> Result<Many<T>, E> {
    match result {
        Ok(value) => Ok(Many { items: vec![value], is_list: false }),
        Err(error) => Err(E::custom(format_args!(
            "{}{CURE_FOLLOWS}{}",
            error.cause(),
            error.cure().unwrap_or("correct it")
        ))),
    }
}

impl<T: Value> Reader<T> {
    fn number<E: de::Error>(self, text: String, unexpected: Unexpected<'_>) -> Result<Many<T>, E> {
        if T::TAKES_NUMBER {
            single(T::from_text(&text))
        } else {
            Err(E::invalid_type(unexpected, &self))
        }
    }
}

impl<'de, T: Value> Visitor<'de> for Reader<T> {
    type Value = Many<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXPECTED)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Many<T>, E> {
        if T::TAKES_TEXT {
            single(T::from_text(text))
        } else {
            Err(E::invalid_type(Unexpected::Str(text), &self))
        }
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<Many<T>, E> {
        let items = T::from_bool(value).filter(|_| self.takes_list || T::TAKES_BOOL);
        items
            .map(|items| Many { items, is_list: false })
            .ok_or_else(|| E::invalid_type(Unexpected::Bool(value), &self))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Many<T>, E> {
        self.number(number.to_string(), Unexpected::Signed(number))
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Many<T>, E> {
        self.number(number.to_string(), Unexpected::Float(number))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Many<T>, A::Error> {
        if !T::TAKES_TABLE {
            return Err(de::Error::invalid_type(Unexpected::Map, &self));
        }
        single(T::from_table(T::Table::deserialize(MapAccessDeserializer::new(map))?))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Many<T>, A::Error> {
        if !self.takes_list {
            return Err(de::Error::invalid_type(Unexpected::Seq, &self));
        }
        let mut items = Vec::new();
        while let Some(One(item)) = list.next_element()? {
            items.push(item);
        }
        Ok(Many { items, is_list: true })
    }
}

impl<'de, T: Value> Deserialize<'de> for Many<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader { takes_list: true, value: PhantomData })
    }
}

impl<'de, T: Value> Deserialize<'de> for One<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut read: Many<T> =
            deserializer.deserialize_any(Reader { takes_list: false, value: PhantomData })?;
        read.items.pop().map(One).ok_or_else(|| de::Error::custom("a value is missing"))
    }
}

pub(super) struct Text(pub String);

impl Value for Text {
    const EXPECTED: &str = "text in quotes";
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        Ok(Self(text.to_owned()))
    }
}

/// Applies a builder's method if its key was given.
pub(super) fn with<T>(
    built: T,
    text: Option<One<Text>>,
    method: fn(T, &str) -> Result<T>,
) -> Result<T> {
    match text {
        Some(One(Text(text))) => method(built, &text),
        None => Ok(built),
    }
}

impl Many<Text> {
    pub(super) fn into_strings(self) -> Vec<String> {
        self.items.into_iter().map(|Text(text)| text).collect()
    }
}

impl Value for Duration {
    const EXPECTED: &str = "a duration such as \"90s\"";
    const TAKES_NUMBER: bool = true;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        if text == "never" { Ok(Self::ZERO) } else { parse_duration(text) }
    }
}

pub(super) struct Size(pub u64);

impl Value for Size {
    const EXPECTED: &str = "a size such as \"64GB\"";
    const TAKES_NUMBER: bool = true;
    type Table = NoTable;

    fn from_text(text: &str) -> Result<Self> {
        parse_size(text).map(Self)
    }
}
