//! udiskie's config as a tree, whichever language it was written in.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::value::RawValue;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::config::legacy::pautomount::syntax_fault;
use crate::config::{Fault, Source, nesting};

/// Every entry is compared with every other, so this also bounds the time that converting takes.
pub(super) const MOST_VALUES: usize = 10_000;

#[derive(Debug, Clone)]
pub(super) struct Node {
    /// Where it, or its key, starts in the file.
    pub at: usize,
    pub value: Value,
}

#[derive(Debug, Clone)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Date,
    Text(String),
    List(Vec<Node>),
    Table(Table),
}

pub(super) type Table = BTreeMap<String, Node>;

impl Node {
    pub(super) fn span(&self) -> Range<usize> {
        self.at..self.at + 1
    }

    pub(super) fn misfit(&self, expected: &str) -> Fault {
        Fault::new(self.span(), "this value does not fit here", format!("write {expected}"))
    }

    /// As Python sees it.
    pub(super) fn is_true(&self) -> bool {
        match &self.value {
            Value::Null => false,
            Value::Bool(value) => *value,
            Value::Number(number) => *number != 0.0,
            Value::Date => true,
            Value::Text(text) => !text.is_empty(),
            Value::List(items) => !items.is_empty(),
            Value::Table(table) => !table.is_empty(),
        }
    }

    pub(super) fn text(&self) -> Result<&str, Fault> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.misfit("text in quotes")),
        }
    }

    /// A section with nothing below it is an empty table.
    pub(super) fn table(&self) -> Result<&Table, Fault> {
        static EMPTY: Table = Table::new();
        match &self.value {
            Value::Table(table) => Ok(table),
            Value::Null => Ok(&EMPTY),
            _ => Err(self.misfit("keys with their values")),
        }
    }

    /// A lone value counts as a list of one.
    pub(super) fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// How many values it holds, where a long text counts as several.
    pub(super) fn weight(&self) -> usize {
        let of_text = |text: &str| text.len() / 64;
        1 + match &self.value {
            Value::Text(text) => of_text(text),
            Value::List(items) => items.iter().map(Self::weight).sum(),
            Value::Table(table) => {
                table.iter().map(|(key, node)| 1 + of_text(key) + node.weight()).sum()
            }
            _ => 0,
        }
    }
}

pub(super) fn too_many_values(at: usize) -> Fault {
    Fault::new(
        at..at + 1,
        format!("this has more than the limit of {MOST_VALUES} values, with its aliases filled in"),
        "remove aliases that refer to other aliases, or entries that are no longer needed",
    )
}

pub(super) fn from_json(source: &Source<'_>) -> Result<Node, Fault> {
    let text = without_comments(source.text);
    nesting::check(&text)?;
    let root: &RawValue =
        serde_json::from_str(&text).map_err(|error| syntax_fault(&text, &error))?;
    json_node(&Source::new("", &text), root.get())
}

fn json_node(source: &Source<'_>, json: &str) -> Result<Node, Fault> {
    let span = source.span_of(json);
    let bad = |error: serde_json::Error| {
        let message = error.to_string();
        let cause = message.split(" at line ").next().unwrap_or(&message);
        Fault::new(span.clone(), cause, "correct this value")
    };
    let value = match json.bytes().next() {
        Some(b'{') => {
            let fields: BTreeMap<String, &RawValue> = serde_json::from_str(json).map_err(bad)?;
            let field = |(key, raw): (String, &RawValue)| Ok((key, json_node(source, raw.get())?));
            Value::Table(fields.into_iter().map(field).collect::<Result<_, Fault>>()?)
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(json).map_err(bad)?;
            let items = items.into_iter().map(|raw| json_node(source, raw.get()));
            Value::List(items.collect::<Result<_, _>>()?)
        }
        Some(b'"') => Value::Text(serde_json::from_str(json).map_err(bad)?),
        Some(b'n') => Value::Null,
        Some(b't' | b'f') => Value::Bool(json == "true"),
        _ => Value::Number(serde_json::from_str(json).map_err(bad)?),
    };
    Ok(Node { at: span.start, value })
}

/// Blanks out `#` and `//` comments, so that positions stay. udiskie takes JSON with `#` if the file ends in `.yml`.
fn without_comments(text: &str) -> String {
    let blanked = |line: &str| {
        let (mut is_quoted, mut is_escaped) = (false, false);
        let start = line.char_indices().find(|&(index, c)| {
            is_quoted ^= c == '"' && !is_escaped;
            is_escaped = is_quoted && c == '\\' && !is_escaped;
            !is_quoted && (c == '#' || line[index..].starts_with("//"))
        });
        let kept = start.map_or(line, |(index, _)| &line[..index]);
        kept.to_owned() + &" ".repeat(line.len() - kept.len())
    };
    text.split('\n').map(blanked).collect::<Vec<_>>().join("\n")
}

pub(super) fn from_toml(text: &str) -> Result<Node, Fault> {
    nesting::check(text)?;
    let table = DeTable::parse(text).map_err(|error| {
        let cure = "in TOML, text goes in quotes, and each key is set once";
        Fault::syntax(text, error.span().unwrap_or(0..0), error.message(), cure)
    })?;
    Ok(Node { at: 0, value: toml_table(table.get_ref()) })
}

fn toml_table(table: &DeTable<'_>) -> Value {
    let fields = table.iter().map(|(key, value)| {
        (key.get_ref().to_string(), Node { at: key.span().start, ..toml_node(value) })
    });
    Value::Table(fields.collect())
}

fn toml_node(spanned: &Spanned<DeValue<'_>>) -> Node {
    let value = match spanned.get_ref() {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Integer(number) => Value::Number(
            i64::from_str_radix(number.as_str(), number.radix()).map_or(f64::NAN, |n| n as f64),
        ),
        DeValue::Float(number) => Value::Number(number.as_str().parse().unwrap_or(f64::NAN)),
        DeValue::Boolean(value) => Value::Bool(*value),
        DeValue::Datetime(_) => Value::Date,
        DeValue::Array(items) => Value::List(items.iter().map(toml_node).collect()),
        DeValue::Table(table) => toml_table(table),
    };
    Node { at: spanned.span().start, value }
}
