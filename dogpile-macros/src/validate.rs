//! What can be known to be wrong from the syntax alone.

use syn::ext::IdentExt;
use syn::{Error, Result, Safety, Type};

use crate::function::{Argument, Function};
use crate::parse::Options;
use crate::suspicion;
use crate::syntax::{TypeFacts, bare, mentions};

pub(crate) fn check(function: &Function) -> Result<()> {
    signature(function)?;
    output(function)?;
    skipped_names(function)?;
    suspicion::check_key(function)?;
    background(function)
}

fn signature(function: &Function) -> Result<()> {
    let sig = &function.item.sig;
    if sig.asyncness.is_none() && function.boxed_body.is_none() {
        let cause = "only an async function can be cached, since a call may wait for a load; write `async fn`";
        return Err(Error::new_spanned(sig.fn_token, cause));
    }
    if let Safety::Unsafe(keyword) = &sig.safety {
        return Err(Error::new_spanned(
            keyword,
            "an `unsafe fn` cannot be cached; cache a safe function that calls it",
        ));
    }
    Ok(())
}

fn output(function: &Function) -> Result<()> {
    let (value, _) = function.apparent_result();
    let needs_serde = function.options.codec.is_none();
    if TypeFacts::of(value).borrows || (needs_serde && matches!(bare(value), Type::Reference(_))) {
        let cause = "a cached value outlives its call, so it cannot borrow; return an owned type, such as `String` or `Arc<T>`";
        return Err(Error::new_spanned(value, cause));
    }
    if TypeFacts::of(&function.output).has_impl_trait {
        let cause =
            "the companions must name the return type; replace `impl Trait` with a concrete type";
        return Err(Error::new_spanned(&function.output, cause));
    }
    Ok(())
}

fn skipped_names(function: &Function) -> Result<()> {
    let Options { skip, key, skip_or_key, .. } = &function.options;
    let (types, arguments): (Vec<_>, Vec<_>) =
        skip.iter().partition(|name| function.parameters().any(|it| it.unraw() == name.unraw()));
    if let Some(name) = types.iter().find(|name| mentions(function.apparent_result().0, name)) {
        let cause = format!(
            "the result depends on `{name}`, so it must stay in the key; remove it from `skip`"
        );
        return Err(Error::new(name.span(), cause));
    }
    if let Some(span) = skip_or_key.filter(|_| key.is_some() && !arguments.is_empty()) {
        let cause = "`skip` and `key` conflict; `key` replaces all arguments, so remove `skip`";
        return Err(Error::new(span, cause));
    }
    let names: Vec<_> = function.arguments.iter().flat_map(Argument::bindings).collect();
    let Some(stray) =
        arguments.iter().find(|skip| !names.iter().any(|name| name.unraw() == skip.unraw()))
    else {
        return Ok(());
    };
    let names: Vec<_> = names.iter().map(|name| format!("`{name}`")).collect();
    let advice = if names.is_empty() {
        "remove `skip`".to_owned()
    } else {
        format!("`skip` takes {}", names.join(", "))
    };
    Err(Error::new(
        stray.span(),
        format!("`{stray}` is not an argument of `{}`; {advice}", function.name()),
    ))
}

fn background(function: &Function) -> Result<()> {
    let exclusive = |argument: &&Argument| matches!(bare(&argument.ty), Type::Reference(ty) if ty.mutability.is_some());
    match function.arguments.iter().find(exclusive).filter(|_| function.options.background) {
        Some(argument) => Err(Error::new(
            argument.name.span(),
            "a `background` load outlives its call, so it cannot hold a `&mut`; take `&` or an owned value, or remove `background`",
        )),
        None => Ok(()),
    }
}
