use stage_core::contain::discard_each;
use std::{
    mem,
    ops::{Deref, DerefMut},
    vec,
};

/// The user's values. Each is dropped by itself and its panic is caught, since a second panic while
/// a plain `Vec` is dropped would abort the process.
pub(crate) struct ContainedVec<T>(Vec<T>);

impl<T> ContainedVec<T> {
    #[inline]
    pub(crate) fn clear(&mut self) {
        if mem::needs_drop::<T>() { discard_each(self.0.drain(..)) } else { self.0.clear() }
    }

    #[inline]
    pub(crate) fn into_inner(mut self) -> Vec<T> {
        mem::take(&mut self.0)
    }
}

impl<T> Default for ContainedVec<T> {
    #[inline]
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> From<Vec<T>> for ContainedVec<T> {
    #[inline]
    fn from(values: Vec<T>) -> Self {
        Self(values)
    }
}

impl<T> FromIterator<T> for ContainedVec<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl<T> IntoIterator for ContainedVec<T> {
    type Item = T;
    type IntoIter = vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.into_inner().into_iter()
    }
}

impl<T> Deref for ContainedVec<T> {
    type Target = Vec<T>;

    #[inline(always)]
    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T> DerefMut for ContainedVec<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<T> {
        &mut self.0
    }
}

impl<T> Drop for ContainedVec<T> {
    #[inline]
    fn drop(&mut self) {
        self.clear();
    }
}
