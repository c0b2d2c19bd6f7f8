//! The shapes that a declared field can have.

use std::ops::Deref;
use std::sync::Arc;

use crate::Text;
use crate::diagnostic::{Place, Report};

/// A value and where it was written.
#[derive(Clone, Debug)]
pub struct At<T> {
    pub value: T,
    pub at: Place,
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

/// A field that may be absent, null or (unless it is text) `""`.
#[derive(Clone, Debug)]
pub struct Opt<T>(pub Option<At<T>>);

impl<T> Default for Opt<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Deref for Opt<T> {
    type Target = Option<At<T>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> Opt<T> {
    pub(crate) fn value(&self) -> Option<&T> {
        self.0.as_ref().map(|field| &field.value)
    }

    pub(crate) fn get(&self) -> Option<T>
    where
        T: Copy,
    {
        self.value().copied()
    }

    /// The field's place or, if it is absent, its object's.
    pub(crate) fn at<'a>(&'a self, object: &'a Place) -> &'a Place {
        self.0.as_ref().map_or(object, |field| &field.at)
    }
}

impl Opt<Text> {
    /// The text, or `""`.
    pub(crate) fn text(&self) -> &str {
        self.value().map_or("", Text::as_str)
    }

    /// The field, unless it is absent or `""`.
    pub(crate) fn given(&self) -> Option<&At<Text>> {
        self.0.as_ref().filter(|field| !field.is_empty())
    }

    pub(crate) fn required(&self, name: &str, object: &Place, report: &mut Report) -> Option<&At<Text>> {
        if self.given().is_none() {
            report.error(
                "missing-field",
                self.at(object),
                format_args!("`{name}` is missing"),
                format_args!("give `{name}` a value"),
            );
        }
        self.given()
    }
}

impl Opt<bool> {
    pub(crate) fn is_true(&self) -> bool {
        self.get() == Some(true)
    }
}

pub type List<T> = Arc<[T]>;

/// An object whose keys are the author's.
#[derive(Clone, Debug)]
pub struct Table<T>(pub List<(At<Text>, T)>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(List::default())
    }
}

impl Table<Text> {
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().rfind(|(name, _)| name.value == key).map(|(_, value)| value.as_str())
    }
}

/// A value of any shape, of which only the presence matters.
#[derive(Clone, Debug)]
pub struct Any;
