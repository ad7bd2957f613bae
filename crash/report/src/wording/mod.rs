//! The sentences for findings. Nothing decides by them, so they can change freely.

mod message;
mod parts;
mod rules;

pub(crate) fn capitalized(text: &str) -> String {
    let mut rest = text.chars();
    rest.next().into_iter().flat_map(char::to_uppercase).chain(rest).collect()
}
