//! Code generation. What it generates builds a key and calls the core; it holds no cache logic.

mod call;
mod companions;
mod load;

pub(crate) use companions::placeholders;
use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{AttrStyle, Attribute, Meta, parse_quote};

use self::call::Role;
use crate::function::Function;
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
    let resolve = on_value(function, "resolve", quote!(#shape, #call));
    let load = load::run(function, function.options.background);
    let result = hidden("result");
    let mut body = quote! {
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

/// Calls a function of the core so that an unmet bound is reported at `span`. The compiler
/// reports a bound once per place, so a mistake gives one error however many calls it breaks.
fn call_at(
    function: &Function,
    span: Span,
    name: &str,
    generics: TokenStream,
    arguments: TokenStream,
) -> TokenStream {
    let span = Span::mixed_site().located_at(span);
    let relocate = |tokens: TokenStream| -> TokenStream {
        let relocated = tokens.into_iter().map(|mut token| {
            token.set_span(token.span().located_at(span));
            token
        });
        relocated.collect()
    };
    let (private, arguments, name) =
        (relocate(private(function)), relocate(arguments), syn::Ident::new(name, span));
    quote_spanned!(span=> #private::#name #generics (#arguments))
}

/// A call that puts bounds on the cached value.
fn on_value(function: &Function, name: &str, arguments: TokenStream) -> TokenStream {
    call_at(function, function.output.span(), name, quote!(), arguments)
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
