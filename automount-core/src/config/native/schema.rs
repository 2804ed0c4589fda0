//! Generates the JSON Schema from the types that read the config, and holds the shipped copy to it.

use std::borrow::Cow;
use std::marker::PhantomData;

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value as Json, json};

use super::value::{Many, One, Value};

pub(super) struct BoolOr<T>(PhantomData<T>);

macro_rules! inline_schema {
    ($name:ident<T> where [$($bound:tt)*], |$generator:ident| $forms:expr) => {
        impl<T> JsonSchema for $name<T> where $($bound)* {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn json_schema($generator: &mut SchemaGenerator) -> Schema {
                let mut forms: Vec<Json> = $forms;
                if forms.len() == 1 { forms.remove(0).try_into().unwrap() } else { json_schema!({ "anyOf": forms }) }
            }
        }
    };
}

fn forms<T: Value<Table: JsonSchema>>(generator: &mut SchemaGenerator) -> Vec<Json> {
    let text = if T::CHOICES.is_empty() {
        json!({ "type": "string" })
    } else {
        json!({ "enum": T::CHOICES })
    };
    let table = T::TAKES_TABLE.then(|| generator.subschema_for::<T::Table>().into());
    [
        T::TAKES_TEXT.then_some(text),
        T::TAKES_NUMBER.then(|| json!({ "type": "number" })),
        T::TAKES_BOOL.then(|| json!({ "type": "boolean" })),
        table,
    ]
    .into_iter()
    .flatten()
    .collect()
}

inline_schema!(One<T> where [T: Value<Table: JsonSchema>], |generator| forms::<T>(generator));
inline_schema!(BoolOr<T> where [T: JsonSchema], |generator| vec![json!({ "type": "boolean" }), generator.subschema_for::<T>().into()]);
inline_schema!(Many<T> where [T: Value<Table: JsonSchema>], |generator| {
    let list = json!({ "type": "array", "items": generator.subschema_for::<One<T>>() });
    forms::<T>(generator).into_iter().chain([list]).chain(T::from_bool(true).map(|_| json!({ "type": "boolean" }))).collect()
});

/// TOML has no null, which schemars allows for every optional key.
fn without_null(json: &mut Json) {
    match json {
        Json::Array(items) => {
            items.retain(|item| {
                *item != json!("null") && *item != json!({ "type": "null" }) && !item.is_null()
            });
            items.iter_mut().for_each(without_null);
        }
        Json::Object(fields) => fields.values_mut().for_each(without_null),
        _ => {}
    }
}

#[test]
fn the_shipped_schema_is_the_one_that_the_types_give() {
    let mut schema: Json =
        SchemaSettings::draft07().into_generator().into_root_schema_for::<super::File>().into();
    without_null(&mut schema);
    schema["title"] = json!("automount config");
    let generated = serde_json::to_string_pretty(&schema).unwrap() + "\n";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/config.schema.json");
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        std::fs::write(path, &generated).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == generated,
        "config.schema.json is out of date: run `make schema`"
    );
}
