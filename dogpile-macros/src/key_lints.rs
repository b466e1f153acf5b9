//! Keys that compile and are probably not what was meant.

use quote::ToTokens;
use syn::visit_mut::{self, VisitMut};
use syn::{Error, Expr, Lit, LitStr, Result, Type, parse_quote};

use crate::function::{Argument, Function};
use crate::syntax::{bare, mentions};
use crate::warning::Warning;

pub(crate) fn warnings(function: &Function) -> impl Iterator<Item = Warning> {
    type_as_key(function).into_iter().chain(types_of_skipped(function))
}

const KEY_IS_A_VALUE: &str =
    "`key` is the key's value and not its type, so every call would share one entry";

/// In cached, `key = "Uuid"` names the key's type.
pub(crate) fn check_key(function: &Function) -> Result<()> {
    let Some((text, ty)) = key_as_type(function) else { return Ok(()) };
    let spellings = Vec::from_iter(function.arguments.iter().map(|argument| owned(&argument.ty)));
    let is_an_argument = |ty: &Type| spellings.contains(&owned(ty));
    let are_arguments = matches!(bare(&ty), Type::Tuple(all) if !all.elems.is_empty() && all.elems.iter().all(is_an_argument));
    if is_an_argument(&ty) || are_arguments {
        let advice =
            "remove it to key on the arguments, or write an expression, such as `key = id`";
        return Err(Error::new(text.span(), format!("{KEY_IS_A_VALUE}; {advice}")));
    }
    Ok(())
}

fn type_as_key(function: &Function) -> Option<Warning> {
    const PRIMITIVES: &str =
        "bool char str u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize f32 f64";
    let (text, ty) = key_as_type(function).filter(|_| !function.arguments.is_empty())?;
    let reads_as_type = match bare(&ty) {
        Type::Path(path) => path.path.segments.last().is_some_and(|last| {
            let name = last.ident.to_string();
            let is_camel_case =
                name.starts_with(char::is_uppercase) && name.contains(char::is_lowercase);
            is_camel_case || !last.arguments.is_none() || PRIMITIVES.split(' ').any(|it| it == name)
        }),
        Type::Tuple(tuple) => !tuple.elems.is_empty(),
        other => matches!(other, Type::Reference(_) | Type::Array(_)),
    };
    let advice = format!(
        "write an expression, such as `key = id`, or `key = {{ {} }}` if one entry is meant",
        text.token()
    );
    reads_as_type
        .then(|| Warning { span: text.span(), text: format!("{KEY_IS_A_VALUE}; {advice}") })
}

fn key_as_type(function: &Function) -> Option<(&LitStr, Type)> {
    let Expr::Lit(literal) = function.options.key.as_ref()? else { return None };
    let Lit::Str(text) = &literal.lit else { return None };
    // The compiler's own lexer would report text that is no Rust, so that never gets to it.
    let may_be_a_type = |c: char| c.is_ascii_alphanumeric() || "_ ,:;&<>()[]".contains(c);
    let source = text.value().replace("'static", "");

    let starts_with_digit = |word: &str| word.starts_with(|c: char| c.is_ascii_digit());
    let mut words = source.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let has_odd_number = words.any(|word| starts_with_digit(word) && word.parse::<u64>().is_err());
    (source.chars().all(may_be_a_type) && is_balanced(&source) && !has_odd_number).then_some(())?;
    Some((text, syn::parse_str(&source).ok()?))
}

fn is_balanced(text: &str) -> bool {
    let mut open = Vec::new();
    let closes_in_order = text.chars().all(|c| match c {
        '(' | '[' => {
            open.push(c);
            true
        }
        ')' => open.pop() == Some('('),
        ']' => open.pop() == Some('['),
        _ => true,
    });
    closes_in_order && open.is_empty()
}

/// The type's text without references and module paths, and with `String` for `str` and so on.
fn owned(ty: &Type) -> String {
    struct Own;

    impl VisitMut for Own {
        fn visit_type_mut(&mut self, ty: &mut Type) {
            while let Type::Reference(reference) = bare(ty) {
                *ty = (*reference.elem).clone();
            }
            *ty = match bare(ty) {
                Type::Slice(syn::TypeSlice { elem, .. }) => parse_quote!(Vec<#elem>),
                Type::Path(path) => match path.path.segments.last() {
                    Some(last) if last.ident == "str" => parse_quote!(String),
                    Some(last) if last.ident == "Path" && last.arguments.is_none() => {
                        parse_quote!(PathBuf)
                    }
                    Some(last) => parse_quote!(#last),
                    None => return,
                },
                other => other.clone(),
            };
            visit_mut::visit_type_mut(self, ty);
        }
    }

    let mut ty = ty.clone();
    Own.visit_type_mut(&mut ty);
    ty.into_token_stream().to_string()
}

/// A value read through a pool would not be invalidated through a transaction.
fn types_of_skipped(function: &Function) -> impl Iterator<Item = Warning> {
    let (keyed, skipped): (Vec<&Argument>, _) =
        function.arguments.iter().partition(|argument| function.is_in_key(argument));
    function.item.sig.generics.type_params().filter_map(move |param| {
        let name = &param.ident;
        let has_it = |argument: &&&Argument| mentions(&argument.ty, name);
        let argument = &skipped.iter().find(has_it)?.bindings().first()?;
        let matters = keyed.iter().any(|it| has_it(&it)) || mentions(function.apparent_result().0, name);
        let fix = match function.options.key {
            Some(_) => format!("add `skip({name})`"),
            None => format!("write `skip({argument}, {name})`"),
        };
        let text = format!(
            "`{argument}` is not in the key but its type `{name}` is, so a call or an invalidation with another `{name}` has another entry; {fix} to leave the type out too"
        );
        (!matters && !function.is_skipped(name)).then(|| Warning { span: name.span(), text })
    })
}
