//! A map of texts that takes two allocations, however many entries it has.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// For what is written once and then read and compared often, such as a device's properties. Every change copies the
/// whole, so add many entries with one `extend`.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct TextMap {
    /// Each key followed by its value, in the order of the keys.
    text: Box<str>,
    /// Where each key and each value ends.
    ends: Box<[usize]>,
}

impl TextMap {
    fn len(&self) -> usize {
        self.ends.len() / 2
    }

    fn piece(&self, number: usize) -> &str {
        let start = number.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start..self.ends[number]]
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.piece(2 * middle).cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Some(self.piece(2 * middle + 1)),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        None
    }

    pub(crate) fn contains_key(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// In the order of the keys.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        (0..self.len()).map(|entry| (self.piece(2 * entry), self.piece(2 * entry + 1)))
    }

    pub(crate) fn insert(&mut self, key: &str, value: &str) {
        if self.get(key) != Some(value) {
            self.extend([(key, value)]);
        }
    }

    pub(crate) fn extend<K: AsRef<str>, V: AsRef<str>>(
        &mut self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) {
        let more: Vec<(K, V)> = entries.into_iter().collect();
        if !more.is_empty() {
            let borrowed = more.iter().map(|(key, value)| (key.as_ref(), value.as_ref()));
            *self = Self::pack(self.iter().chain(borrowed).collect());
        }
    }

    pub(crate) fn remove_where(&mut self, is_unwanted: impl Fn(&str) -> bool) {
        *self = Self::pack(self.iter().filter(|(key, _)| !is_unwanted(key)).collect());
    }

    /// Of entries with the same key, the last counts.
    fn pack(mut entries: Vec<(&str, &str)>) -> Self {
        entries.sort_by_key(|(key, _)| *key);
        entries.reverse();
        entries.dedup_by_key(|(key, _)| *key);
        let length = entries.iter().map(|(key, value)| key.len() + value.len()).sum();
        let (mut text, mut ends) =
            (String::with_capacity(length), Vec::with_capacity(2 * entries.len()));
        for piece in entries.into_iter().rev().flat_map(<[&str; 2]>::from) {
            text.push_str(piece);
            ends.push(text.len());
        }
        Self { text: text.into(), ends: ends.into() }
    }
}

impl<K: AsRef<str>, V: AsRef<str>> FromIterator<(K, V)> for TextMap {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::default();
        map.extend(entries);
        map
    }
}

impl fmt::Debug for TextMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

impl Serialize for TextMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl<'de> Deserialize<'de> for TextMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        BTreeMap::<String, String>::deserialize(deserializer).map(Self::from_iter)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prop_assert_eq;

    use super::*;

    const TEXT: &str = "[aé\0]{0,2}";

    proptest::proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn behaves_as_a_tree_does(first in vec((TEXT, TEXT), 0..40), more in vec((TEXT, TEXT), 0..4), unwanted in TEXT, asked in TEXT) {
            let (mut map, mut tree) = (TextMap::from_iter(first.clone()), BTreeMap::from_iter(first));
            for (key, value) in more {
                map.insert(&key, &value);
                tree.insert(key, value);
            }
            map.remove_where(|key| key == unwanted);
            tree.remove(&unwanted);
            prop_assert_eq!(map.get(&asked), tree.get(&asked).map(String::as_str));
            let json = serde_json::to_string(&tree).unwrap();
            prop_assert_eq!(&serde_json::to_string(&map).unwrap(), &json);
            prop_assert_eq!(serde_json::from_str::<TextMap>(&json).unwrap(), map);
        }
    }
}
