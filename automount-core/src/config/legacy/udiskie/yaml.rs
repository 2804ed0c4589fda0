//! YAML as PyYAML reads it: version 1.1, where `no` is false, with merge keys, and the last of two equal keys winning.

use std::collections::HashMap;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, StrInput};

use super::document::{MOST_VALUES, Node, Table, Value, too_many_values};
use crate::config::{Fault, nesting};

const TAB_WIDTHS: [usize; 3] = [2, 4, 8];

/// YAML forbids indenting with tabs, but editors do it. That is taken if every usual width that parses reads the same.
pub(super) fn parse(text: &str) -> Result<Node, Fault> {
    let Some(tab) = first_tab_in_indentation(text) else { return parse_with_tabs_of(text, 1) };
    let (mut readings, mut faults) = (Vec::new(), Vec::new());
    for width in TAB_WIDTHS {
        match parse_with_tabs_of(text, width) {
            Ok(node) => readings.push(node),
            Err(fault) => faults.push(fault),
        }
    }
    let Some(reading) = readings.pop() else {
        // The width that got furthest is the likeliest.
        faults.sort_by_key(|fault| fault.span.start);
        return Err(faults.swap_remove(TAB_WIDTHS.len() - 1));
    };
    if readings.iter().any(|other| !is_same(other, &reading)) {
        return Err(Fault::new(
            tab..tab + 1,
            "this file is indented with tabs, and what it means depends on their width",
            "indent it with spaces",
        ));
    }
    Ok(reading)
}

fn indentation(line: &str) -> &str {
    &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]
}

fn first_tab_in_indentation(text: &str) -> Option<usize> {
    let mut start = 0;
    text.split('\n').find_map(|line| {
        let tab = indentation(line).find('\t').map(|tab| start + tab);
        start += line.len() + 1;
        tab
    })
}

fn is_same(a: &Node, b: &Node) -> bool {
    match (&a.value, &b.value) {
        (Value::Text(a), Value::Text(b)) => a == b,
        (Value::List(a), Value::List(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same(a, b))
        }
        (Value::Table(a), Value::Table(b)) => {
            a.keys().eq(b.keys()) && a.values().zip(b.values()).all(|(a, b)| is_same(a, b))
        }
        (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
    }
}

fn parse_with_tabs_of(text: &str, width: usize) -> Result<Node, Fault> {
    let (mut expanded, mut lines, mut start) = (String::new(), Vec::new(), 0);
    for line in text.split_inclusive('\n') {
        let indent = indentation(line);
        let columns = indent.bytes().fold(0, |column, byte| match byte {
            b'\t' => (column / width + 1) * width,
            _ => column + 1,
        });
        expanded.extend(std::iter::repeat_n(' ', columns));
        expanded += &line[indent.len()..];
        lines.push(Line { start, length: line.trim_end().len(), growth: columns - indent.len() });
        start += line.len();
    }
    let events = Parser::new_from_str(&expanded);
    Reader { text, lines, events, anchors: HashMap::new(), weight: 0 }.document()
}

/// A line of the file, and by how much its tabs made it longer.
struct Line {
    start: usize,
    length: usize,
    growth: usize,
}

struct Reader<'a> {
    text: &'a str,
    lines: Vec<Line>,
    events: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    /// Of all that has been built or copied. Aliases of aliases would make it grow without bounds.
    weight: usize,
}

impl<'a> Reader<'a> {
    fn offset(&self, marker: &Marker) -> usize {
        self.lines.get(marker.line().saturating_sub(1)).map_or(self.text.len(), |line| {
            line.start + marker.col().saturating_sub(line.growth).min(line.length)
        })
    }

    fn next(&mut self) -> Result<(Event<'a>, usize), Fault> {
        match self.events.next() {
            Some(Ok((event, span))) => Ok((event, self.offset(&span.start))),
            None => Ok((Event::StreamEnd, self.text.len())),
            Some(Err(error)) => {
                let at = self.offset(error.marker());
                let cure = "in YAML, the keys of an entry line up, and text that starts with * or holds `: ` goes in quotes";
                // The parser notices a bad space after a key only on the next line.
                let before = self.lines.get(error.marker().line().saturating_sub(2));
                let start = before.map_or(self.text.len(), |line| line.start);
                let rest = &self.text[start..];
                let length: usize = rest.split_inclusive('\n').take(2).map(str::len).sum();
                let mut near = rest[..length].char_indices().map(|(index, c)| (start + index, c));
                let odd = near.find_map(Fault::odd_character);
                Err(odd.unwrap_or_else(|| Fault::new(at..at + 1, error.info(), cure)))
            }
        }
    }

    fn document(mut self) -> Result<Node, Fault> {
        let mut root = None;
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => break,
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, at) if root.is_none() => root = Some(self.node(event, at, 0)?),
                (_, at) => {
                    let cause = "a second YAML document starts here";
                    return Err(Fault::new(at..at + 1, cause, "remove the `---` above it"));
                }
            }
        }
        Ok(root.unwrap_or(Node { at: 0, value: Value::Null }))
    }

    fn spend(&mut self, weight: usize, at: usize) -> Result<(), Fault> {
        self.weight += weight;
        if self.weight > MOST_VALUES { Err(too_many_values(at)) } else { Ok(()) }
    }

    fn node(&mut self, event: Event<'_>, at: usize, depth: usize) -> Result<Node, Fault> {
        if depth > nesting::DEEPEST {
            return Err(nesting::too_deep(at));
        }
        self.spend(1, at)?;
        let (value, anchor) = match event {
            Event::Alias(anchor) => return self.alias(anchor, at),
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (plain(&text), anchor),
            Event::Scalar(text, _, anchor, tag)
                if tag.as_ref().is_none_or(|tag| tag.suffix == "str") =>
            {
                (Value::Text(text.into_owned()), anchor)
            }
            Event::SequenceStart(anchor, None) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, None) => (self.table(depth + 1)?, anchor),
            _ => {
                let cure = "remove the tag, or put text that starts with ! in quotes";
                return Err(Fault::new(at..at + 1, "this value has a YAML tag", cure));
            }
        };
        let node = Node { at, value };
        if anchor != 0 {
            self.spend(node.weight(), at)?;
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, at: usize) -> Result<Node, Fault> {
        let Some(weight) = self.anchors.get(&anchor).map(Node::weight) else {
            return Err(Fault::new(at..at + 1, "this alias is inside its own anchor", "remove it"));
        };
        self.spend(weight, at)?;
        Ok(Node { at, ..self.anchors[&anchor].clone() })
    }

    fn list(&mut self, depth: usize) -> Result<Value, Fault> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, at) => items.push(self.node(event, at, depth)?),
            }
        }
    }

    fn table(&mut self, depth: usize) -> Result<Value, Fault> {
        let (mut merged, mut own) = (Table::new(), Table::new());
        loop {
            let (key, at) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), at) => (key, at),
                (_, at) => {
                    let cure = "put text that starts with { or [ in quotes";
                    return Err(Fault::new(at..at + 1, "this key is not a word", cure));
                }
            };
            let (event, _) = self.next()?;
            let node = self.node(event, at, depth)?;
            if key == "<<" {
                for table in node.items().iter().rev() {
                    merged.extend(table.table()?.clone());
                }
            } else {
                own.insert(key.into_owned(), node);
            }
        }
        merged.append(&mut own);
        Ok(Value::Table(merged))
    }
}

/// What an unquoted word stands for.
fn plain(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => Value::Bool(true),
        "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => {
            Value::Bool(false)
        }
        _ if text.replace(|c: char| c.is_ascii_digit(), "0") == "0000-00-00" => Value::Date,
        _ => number(text).map_or_else(|| Value::Text(text.to_owned()), Value::Number),
    }
}

fn number(text: &str) -> Option<f64> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
        return None;
    }
    let digits = unsigned.replace('_', "");
    let whole = |digits: &str, radix: u32| {
        let add = |sum: f64, c: char| Some(sum * f64::from(radix) + f64::from(c.to_digit(radix)?));
        digits.chars().try_fold(0.0, add).filter(|_| !digits.is_empty())
    };
    // A fraction needs its point, and an exponent its sign: the serial number 12E45678 is text.
    let has_bare_exponent =
        digits.split_once(['e', 'E']).is_some_and(|(_, rest)| !rest.starts_with(['-', '+']));
    let magnitude = match digits.as_bytes() {
        [b'0', b'x', ..] => whole(&digits[2..], 16),
        [b'0', b'b', ..] => whole(&digits[2..], 2),
        _ if digits.contains('.') => digits.parse().ok().filter(|_| !has_bare_exponent),
        [b'0', ..] => whole(&digits, 8),
        _ => whole(&digits, 10),
    }?;
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}
