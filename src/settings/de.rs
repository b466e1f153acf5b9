//! Reads `Settings` so that every error names its field, whatever the format.
//!
//! Errors are raised while the key or value is being read, so that formats that know positions
//! point at it.

use std::fmt;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::Settings;
use super::fields::{self, Field, Form};
use super::value::{self, Expected};

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Table)
    }
}

struct Table;

impl<'de> Visitor<'de> for Table {
    type Value = Settings;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of cache settings")
    }

    /// Serde's own error would quote the string, which is probably a URL.
    fn visit_str<E: de::Error>(self, _: &str) -> Result<Settings, E> {
        Err(E::custom(
            "expected a table of cache settings; a backend's URL goes in its `url` field",
        ))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Settings, A::Error> {
        let (mut settings, mut seen) = (Settings::default(), Vec::new());
        while let Some(field) = map.next_key_seed(Name(&seen))? {
            seen.push(field.name);
            map.next_value_seed(Value { field, settings: &mut settings })?;
        }
        Ok(settings)
    }
}

/// Holds the names that have been seen.
struct Name<'a>(&'a [&'static str]);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = &'static Field;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        let name = String::deserialize(deserializer)?;
        match fields::all().find(|field| field.name == name) {
            Some(field) if self.0.contains(&field.name) => {
                Err(de::Error::duplicate_field(field.name))
            }
            Some(field) => Ok(field),
            None => {
                let known = fields::all().map(|field| field.name).collect::<Vec<_>>().join(", ");
                Err(de::Error::custom(format_args!(
                    "unknown field `{name}`; the fields are {known}"
                )))
            }
        }
    }
}

struct Value<'a> {
    field: &'static Field,
    settings: &'a mut Settings,
}

impl Value<'_> {
    fn error<E: de::Error>(&self, expected: Expected) -> E {
        E::custom(format_args!("`{}` {expected}", self.field.name))
    }

    fn set<E: de::Error>(&mut self, text: &str) -> Result<(), E> {
        (self.field.set)(self.settings, text).map_err(|expected| self.error(expected))
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_option(self)
    }
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a value for `{}`", self.field.name)
    }

    fn visit_none<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        let name = self.field.name;
        if !matches!(self.field.form, Form::Text | Form::TextOrEmpty) {
            return deserializer.deserialize_any(self);
        }
        // The format's own error would quote the value.
        let text = String::deserialize(deserializer)
            .map_err(|_| de::Error::custom(format_args!("`{name}` must be a string")))?;
        self.visit_str(&text)
    }

    fn visit_str<E: de::Error>(mut self, text: &str) -> Result<(), E> {
        match self.field.form {
            Form::List => text
                .split(',')
                .filter(|item| !item.trim().is_empty())
                .try_for_each(|item| self.set(item)),
            // As a variable that is not set comes from Compose or a shell.
            Form::Text if text.is_empty() => Ok(()),
            Form::Scalar | Form::Duration if text.trim().is_empty() => Ok(()),
            Form::Duration => {
                let warning = value::months_for_minutes(text).map(|it| (self.field.name, it));
                self.settings.in_months.extend(warning);
                self.set(text)
            }
            Form::Text | Form::TextOrEmpty | Form::Scalar => self.set(text),
        }
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.visit_str(&value.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        if self.field.form != Form::List {
            return Err(self.error(Expected::Scalar));
        }
        while let Some(item) =
            items.next_element::<String>().map_err(|_| self.error::<A::Error>(Expected::Scalar))?
        {
            self.set(&item)?;
        }
        Ok(())
    }
}
