//! Code generation. What it generates builds a key and calls the core; it holds no cache logic.

mod call;
mod companions;
mod load;

pub(crate) use companions::placeholders;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{format_ident, quote};
use syn::{AttrStyle, Attribute, Meta, parse_quote};

use self::call::Role;
use crate::function::Function;
use crate::suspicion;
use crate::syntax::hidden;

// async fn f(a: A) -> R { body }
//
// async fn f(a: A) -> R {
//     let call = { if let Some(value) = hit(key) { return value }  prepare(key, options) };
//     let job = match resolve(call).await { Done(result) => return result, Load(job) => job };
//     run(job, f_without_cache(a)).await
// }
// async fn f_without_cache(a: A) -> R { body }
pub(crate) fn cached(function: &Function) -> TokenStream {
    let (shape, call, job) = (hidden("shape"), hidden("call"), hidden("job"));
    let private = private(function);
    let prepare = call::prepare(function, Role::Function);
    let resolve = core(function, "resolve", quote!(#shape, #call));
    let load = load::run(function, function.options.background);
    let result = hidden("result");
    let (of_options, of_keys) = (&function.options.warnings, suspicion::warnings(function));
    let mut body = quote! {
        #(#of_options)*
        #(#of_keys)*
        #prepare
        let #job = match #resolve.await {
            #private::Step::Done(#result) => return #shape.join(#result),
            #private::Step::Load(#job) => #job,
        };
        #load
    };
    if function.boxed_body.is_some() {
        body = quote!(::std::boxed::Box::pin(async move { #body }));
    }
    let attrs = function.item.attrs.iter().map(shareable);
    let (vis, sig) = (&function.item.vis, function.plain_signature());
    let companions = companions::all(function);
    quote! {
        #(#attrs)*
        #[allow(clippy::used_underscore_binding)]
        #vis #sig { #body }
        #companions
    }
}

fn private(function: &Function) -> TokenStream {
    let krate = function.krate();
    quote!(#krate::__private)
}

/// The tokens, with any error in them reported at `span`.
fn located(span: Span, tokens: TokenStream) -> TokenStream {
    let locate = |mut token: TokenTree| {
        token.set_span(token.span().located_at(span));
        token
    };
    tokens.into_iter().map(locate).collect()
}

/// A call of one of the core's functions.
fn core(function: &Function, name: &str, arguments: TokenStream) -> TokenStream {
    let (private, name) = (private(function), format_ident!("{name}"));
    quote!(#private::#name(#arguments))
}

/// The attribute as it can stand on the function and a companion both. An `expect` would be
/// fulfilled on only one of them.
fn shareable(attr: &Attribute) -> Attribute {
    let mut attr = Attribute { style: AttrStyle::Outer, ..attr.clone() };
    if let Meta::List(list) = &mut attr.meta
        && list.path.is_ident("expect")
    {
        list.path = parse_quote!(allow);
    }
    attr
}
