//! Option values that are checked at compile time when they are literals.

use std::time::Duration;

use proc_macro2::{Literal, TokenStream};
use quote::{ToTokens, quote};
use syn::{Error, Expr, Ident, Lit, Result, UnOp};

use crate::warning::Warning;

/// Ten years, however many leap days they are taken to have.
const MAX_DURATION: Duration = Duration::from_secs(3660 * 24 * 60 * 60);
const MAX_FACTOR: f64 = 100.0;

/// The literal, and whether a minus stands before it.
fn literal(expr: &Expr) -> Option<(&Lit, bool)> {
    match expr {
        Expr::Lit(expr) => Some((&expr.lit, false)),
        Expr::Unary(unary) if matches!(unary.op, UnOp::Neg(_)) => {
            Some((literal(&unary.expr)?.0, true))
        }
        _ => None,
    }
}

pub(crate) fn is_literal(expr: &Expr) -> bool {
    literal(expr).is_some()
}

/// An expression of type `Duration`.
pub(crate) fn duration(name: &Ident, expr: &Expr) -> Result<TokenStream> {
    let Some((literal, negative)) = literal(expr) else { return Ok(expr.to_token_stream()) };
    let fail = |cause: &str| Error::new_spanned(expr, format!("`{name}` {cause}"));
    let forms = r#"write whole seconds (`5`), a string ("250ms", "5m") or a `Duration`"#;
    let duration = match literal {
        _ if negative => return Err(fail("cannot be negative")),
        Lit::Int(secs) if secs.suffix().is_empty() || secs.suffix().starts_with(['u', 'i']) => {
            Duration::from_secs(secs.base10_parse().unwrap_or(u64::MAX))
        }
        Lit::Str(text) => humantime::parse_duration(&with_known_units(&text.value()))
            .map_err(|cause| fail(&format!("is not a duration ({cause}); {forms}")))?,
        _ => return Err(fail(&format!("is not a duration; {forms}"))),
    };
    if duration > MAX_DURATION {
        return Err(fail("must be at most ten years; a bare number means seconds"));
    }
    if duration.as_millis() == 0 && !(name == "stale" && duration.is_zero()) {
        return Err(fail("must be at least 1 ms; leave it out for the default"));
    }
    let nanos = duration.as_nanos() as u64;
    Ok(quote!(::core::time::Duration::from_nanos(#nanos)))
}

/// Runs of letters, and of what stands between them.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
    runs.filter_map(|run| str::from_utf8(run).ok())
}

/// A unit may be in any case, but `M` means months.
fn with_known_units(text: &str) -> String {
    words(text)
        .map(|word| if word == "M" { word.into() } else { word.to_ascii_lowercase() })
        .collect()
}

pub(crate) fn months_for_minutes(name: &Ident, expr: &Expr) -> Option<Warning> {
    let (Lit::Str(literal), _) = literal(expr)? else { return None };
    let text = literal.value();
    let [minutes, months] = ["m", "months"].map(|unit| {
        String::from_iter(words(&text).map(|word| if word == "M" { unit } else { word }))
    });
    (minutes != text).then(|| Warning {
        span: literal.span(),
        text: format!(
            "in `{name}`, `M` means months; write \"{minutes}\" for minutes, or \"{months}\""
        ),
    })
}

/// An expression of type `f64`.
pub(crate) fn factor(name: &Ident, expr: &Expr) -> Result<TokenStream> {
    let number = match literal(expr) {
        None => return Ok(expr.to_token_stream()),
        Some((Lit::Int(number), false)) => number.base10_parse().ok(),
        Some((Lit::Float(number), false)) => number.base10_parse().ok(),
        Some(_) => None,
    };
    match number.filter(|number| (0.0..=MAX_FACTOR).contains(number)) {
        Some(number) => Ok(Literal::f64_suffixed(number).into_token_stream()),
        None => Err(Error::new_spanned(
            expr,
            format!("`{name}` must be a number from 0 (off) to 100, such as 0.5"),
        )),
    }
}

/// An expression of type `usize`.
pub(crate) fn bound(name: &Ident, expr: &Expr, example: &str) -> Result<TokenStream> {
    let number = match literal(expr) {
        None => return Ok(expr.to_token_stream()),
        Some((Lit::Int(number), false)) => number.base10_parse::<usize>().ok(),
        Some(_) => None,
    };
    let cause = format!("`{name}` must be a whole number from 1 up, such as {example}");
    let number =
        number.filter(|number| *number > 0).ok_or_else(|| Error::new_spanned(expr, cause))?;
    Ok(Literal::usize_unsuffixed(number).into_token_stream())
}

pub(crate) fn boolean(expr: &Expr) -> Option<bool> {
    match literal(expr)? {
        (Lit::Bool(value), false) => Some(value.value),
        _ => None,
    }
}

pub(crate) fn namespace(expr: &Expr) -> Result<String> {
    match literal(expr) {
        Some((Lit::Str(text), false)) if !text.value().is_empty() => Ok(text.value()),
        _ => Err(Error::new_spanned(
            expr,
            r#"`namespace` must be a string literal that is not empty, such as "users""#,
        )),
    }
}

pub(crate) fn version(expr: &Expr) -> Result<u64> {
    let version = match literal(expr) {
        Some((Lit::Int(number), false)) => number.base10_parse().ok(),
        _ => None,
    };
    version
        .ok_or_else(|| Error::new_spanned(expr, "`version` must be an integer literal, such as 2"))
}
