//! What can be known to be wrong from the syntax alone.

use syn::ext::IdentExt;
use syn::{Error, Ident, Result, Safety, Type};

use crate::function::{Argument, Function};
use crate::key_lints;
use crate::parse::Options;
use crate::syntax::{TypeFacts, arguments_of, bare, hidden, mentions};

pub(crate) fn check(function: &Function) -> Result<()> {
    signature(function)?;
    local(function)?;
    output(function)?;
    skipped_names(function)?;
    key_lints::check_key(function)?;
    background(function)
}

fn signature(function: &Function) -> Result<()> {
    let sig = &function.item.sig;
    if function.is_plain() {
        plain(function)?;
    }
    if let Safety::Unsafe(keyword) = &sig.safety {
        return Err(Error::new_spanned(
            keyword,
            "an `unsafe fn` cannot be cached; cache a safe function that calls it",
        ));
    }
    Ok(())
}

fn plain(function: &Function) -> Result<()> {
    let (sig, options) = (&function.item.sig, &function.options);
    if returns_a_future(&function.output) {
        let cause = "this would cache the future and not its output; write `async fn`";
        return Err(Error::new_spanned(&function.output, cause));
    }
    if options.background {
        let cause = "`background` loads in a task, so it needs an `async fn`; write one, or remove `background`";
        return Err(Error::new(options.span_of(&["background"]), cause));
    }
    if !options.local {
        let cause = "a function that is not async cannot wait for the backend; add `local` to cache it in this process, or write `async fn`";
        return Err(Error::new_spanned(sig.fn_token, cause));
    }
    if let Some(keyword) = &sig.constness {
        return Err(Error::new_spanned(keyword, "a `const fn` cannot be cached; remove `const`"));
    }
    Ok(())
}

/// `impl Future`, or a box of one.
fn returns_a_future(output: &Type) -> bool {
    let is_a_box =
        |name: &Ident| ["Pin", "BoxFuture", "LocalBoxFuture"].iter().any(|it| name == it);
    let names_one =
        ["Future", "BoxFuture", "LocalBoxFuture"].iter().any(|it| mentions(output, &hidden(it)));
    names_one
        && (matches!(bare(output), Type::ImplTrait(_))
            || !arguments_of(output, is_a_box).is_empty())
}

fn local(function: &Function) -> Result<()> {
    let options @ Options { local, idle, codec, lossy, .. } = &function.options;
    let (names, cause): (&[_], _) = match (local, idle, codec, lossy) {
        (false, Some(_), ..) => (
            &["idle"],
            "`idle` needs `local`, since no process sees the others' hits; add `local`, or write `ttl`",
        ),
        (true, _, Some(_), _) => (
            &["local", "codec"],
            "a `local` value is never encoded; remove `codec`, or remove `local` to share the value",
        ),
        (true, .., true) => (
            &["local", "lossy"],
            "a `local` value is never encoded, and loses nothing; remove `lossy`, or remove `local` to share the value",
        ),
        _ => return Ok(()),
    };
    Err(Error::new(options.span_of(names), cause))
}

fn output(function: &Function) -> Result<()> {
    let (value, _) = function.apparent_result();
    let needs_serde = function.options.codec.is_none() && !function.options.local;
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
    let options @ Options { skip, key, .. } = &function.options;
    let (types, arguments): (Vec<_>, Vec<_>) =
        skip.iter().partition(|name| function.parameters().any(|it| it.unraw() == name.unraw()));
    if let Some(name) = types.iter().find(|name| mentions(function.apparent_result().0, name)) {
        let cause = format!(
            "the result depends on `{name}`, so it must stay in the key; remove it from `skip`"
        );
        return Err(Error::new(name.span(), cause));
    }
    if key.is_some() && !arguments.is_empty() {
        let cause = "`skip` and `key` conflict; `key` replaces all arguments, so remove `skip`";
        return Err(Error::new(options.span_of(&["skip", "key"]), cause));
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
