use crate::broker::options::Secret;
use serde::{
    Deserialize, Deserializer,
    de::{self, DeserializeSeed, MapAccess, Visitor},
};
use std::{collections::BTreeMap, fmt};

/// librdkafka's properties, by name. Any value may be a secret.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Properties(pub(super) BTreeMap<String, Secret>);

/// A name's dots can also be written as nested tables or, for a variable, as underscores.
impl<'de> Deserialize<'de> for Properties {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut properties = Self::default();
        from.deserialize_map(Under { name: String::new(), into: &mut properties })?;
        Ok(properties)
    }
}

/// Reads the value of the property with this name, or all whose names begin with it.
struct Under<'a> {
    name: String,
    into: &'a mut Properties,
}

impl<'de> DeserializeSeed<'de> for Under<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident: $type:ty),*) => {$(
        fn $visit<E: de::Error>(self, value: $type) -> Result<(), E> {
            // The one property of any use that has an underscore.
            let name = self.name.replace('_', ".").replace("log.level", "log_level");
            self.into.0.insert(name, Secret(value.to_string()));
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for Under<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of librdkafka's properties, each a text, a number or a boolean")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some(part) = entries.next_key::<String>()? {
            let name = if self.name.is_empty() { part } else { format!("{}.{part}", self.name) };
            entries.next_value_seed(Under { name, into: &mut *self.into })?;
        }
        Ok(())
    }
}
