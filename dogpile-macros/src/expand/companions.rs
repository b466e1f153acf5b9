//! The companions: on an empty enum for a free function, and as siblings for a method.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::{FnArg, Generics, Ident, Visibility, parse_quote};

use super::signature::{self, Signature};
use super::{call, load, private, shareable, start};
use crate::function::{Function, Kind};
use crate::syntax::{TypeFacts, arguments_of, hidden, mentions};

struct Companion {
    name: &'static str,
    doc: &'static str,
    signature: Signature,
    output: TokenStream,
    body: Body,
}

enum Body {
    /// An expression of the output's type.
    Direct(TokenStream),
    /// A future of it, which a plain function's companion waits for.
    Future(TokenStream),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bodies {
    Real,
    /// Ones that cannot fail to compile.
    Placeholders,
}

pub(super) fn all(function: &Function) -> TokenStream {
    emit(function, Bodies::Real)
}

/// The same items, for use beside an error.
pub(crate) fn placeholders(function: &Function) -> TokenStream {
    let can_name_output = !TypeFacts::of(&function.output).has_impl_trait;
    if can_name_output { emit(function, Bodies::Placeholders) } else { quote!() }
}

fn emit(function: &Function, bodies: Bodies) -> TokenStream {
    let Some(base) = function.companions() else { return quote!() };
    let (vis, name, attrs) = (&function.item.vis, function.name(), inherited_attributes(function));
    let allow = quote!(#attrs #[allow(dead_code, unused_variables, clippy::all, clippy::pedantic, clippy::nursery)]);
    let (on_each, signature) = (function.is_method.then_some(&allow), Signature::of(function));
    let private = private(function);
    let items = list(function, &signature).into_iter().map(|companion| {
        let Companion { name: own, doc, signature, output, body } = companion;
        let ident = if function.is_method {
            format_ident!("{}_{own}", base)
        } else {
            format_ident!("{own}")
        };
        let (doc, is_async) =
            (doc.replace("{f}", &name), matches!(body, Body::Future(_)) && !function.is_plain());
        let (asyncness, output, body) = match body {
            _ if bodies == Bodies::Placeholders => {
                (is_async.then(|| quote!(async)), output, quote!(::core::unreachable!()))
            }
            Body::Future(body) if is_async => {
                (None, quote!(impl ::core::future::Future<Output = #output>), body)
            }
            Body::Future(body) => (None, output, quote!(#private::block_on(#body))),
            Body::Direct(body) => (None, output, body),
        };
        let signature = signature.returning(&output);
        // Inline, so that no code is generated for one that is not used.
        quote!(#[doc = #doc] #[inline] #on_each #vis #asyncness fn #ident #signature { #body })
    });
    let start = (bodies == Bodies::Real).then(|| start::define(function, &signature, on_each));
    let holder = holder(function, &attrs, bodies);
    if function.is_method {
        return quote!(#holder #start #(#items)*);
    }
    let doc = format!("The cache of `{name}`.");
    // For the lints that ask a public type for these.
    let derive = matches!(vis, Visibility::Public(_))
        .then(|| quote!(#[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]));
    quote! {
        #holder

        #[doc = #doc]
        #allow
        #[allow(non_camel_case_types)]
        #derive
        #vis enum #base {}

        #allow
        impl #base { #start #(#items)* }
    }
}

fn inherited_attributes(function: &Function) -> TokenStream {
    let is_inherited = |attr: &&syn::Attribute| {
        let hides = attr.path().is_ident("doc") && mentions(attr, &hidden("hidden"));
        hides
            || ["cfg", "allow", "expect", "warn", "deny"]
                .iter()
                .any(|name| attr.path().is_ident(name))
    };
    let attrs = function.item.attrs.iter().filter(is_inherited);
    attrs.map(|attr| shareable(attr).into_token_stream()).collect()
}

/// `f_without_cache`, which holds the body.
fn holder(function: &Function, attrs: &TokenStream, bodies: Bodies) -> Option<TokenStream> {
    let (item, vis) = (&function.item, &function.item.vis);
    let mut signature = syn::Signature { ident: function.without_cache()?, ..item.sig.clone() };
    for (input, argument) in signature.inputs.iter_mut().zip(&function.arguments) {
        if let FnArg::Typed(input) = input {
            input.attrs.extend(function.allow_unused(argument));
        }
    }
    let (unused, body) = match bodies {
        Bodies::Real => (None, item.block.to_token_stream()),
        Bodies::Placeholders => {
            (Some(quote!(#[allow(unused)])), quote!({ ::core::unreachable!() }))
        }
    };
    let doc = format!("Runs the body of `{}`, and touches no cache.", function.name());
    Some(quote! {
        #[doc = #doc]
        #attrs
        #unused
        #[allow(dead_code, clippy::extra_unused_type_parameters, clippy::missing_errors_doc, clippy::missing_panics_doc, clippy::must_use_candidate, clippy::unused_async, clippy::doc_markdown)]
        #vis #signature #body
    })
}

fn list(function: &Function, signature: &Signature) -> Vec<Companion> {
    let (krate, private, deferred) =
        (function.krate(), private(function), start::deferred(function));
    let (output, done) =
        (function.output.to_token_stream(), quote!(::core::result::Result<(), #krate::Error>));
    let new = |name, doc, output: &TokenStream, body| Companion {
        name,
        doc,
        signature: signature.clone(),
        output: output.clone(),
        body,
    };
    let refresh = if function.options.background { quote!(refresh_task) } else { quote!(refresh) };
    let [invalidate_all, expire_all] = for_all(function, &done);
    let mut list = vec![
        save_to_cache(function, signature.clone(), &deferred, &done),
        new(
            "invalidate",
            "Removes the entry of `{f}` for these arguments. It is not served stale.",
            &done,
            Body::Future(quote!(#private::invalidate(#deferred))),
        ),
        invalidate_all,
        new(
            "expire",
            "Makes the entry of `{f}` for these arguments stale, to be served while one caller refreshes it.",
            &done,
            Body::Future(quote!(#private::expire(#deferred))),
        ),
        expire_all,
        new(
            "refresh",
            "Runs the body of `{f}` now, and stores its value.",
            &output,
            Body::Future(quote!(#private::#refresh(#deferred))),
        ),
        new(
            "peek",
            "The cached result of `{f}` for these arguments, fresh or stale. Never loads.",
            &quote!(::core::option::Option<#output>),
            Body::Future(quote!(#private::peek(#deferred))),
        ),
        new(
            "cache_key",
            "The name in the backend of the entry of `{f}` for these arguments.",
            &quote!(::core::result::Result<::std::string::String, #krate::Error>),
            Body::Direct(quote!(#private::cache_key(#deferred))),
        ),
    ];
    if !function.is_method {
        let (doc, call) = (
            "Runs the body of `{f}`, and touches no cache.",
            load::call_without_cache(function, None),
        );
        let body = if function.is_plain() { Body::Direct(call) } else { Body::Future(call) };
        list.push(new("call_without_cache", doc, &output, body));
    }
    list
}

fn save_to_cache(
    function: &Function,
    mut signature: Signature,
    deferred: &TokenStream,
    done: &TokenStream,
) -> Companion {
    let [shape, value, result] = ["shape", "value", "result"].map(hidden);
    let (private, output) = (private(function), &function.output);
    let ty = saved_type(function, &mut signature.generics);
    signature.inputs = TokenStream::from_iter([quote!(#value: #ty,), signature.inputs]);
    let body = match &function.options.ttl_from {
        None => quote!(#private::save(#value, #deferred)),
        Some(question) => {
            let (define_shape, start) = (call::shape_of(function), start::call(function, &false));
            let ttl = load::ttl_of_saved(function, question);
            quote!(#private::save_for(move || {
                let (#shape, #result) = (#define_shape, <_ as #private::Savable<#output>>::into_output(#value));
                let #value = #shape.value(&#result).and_then(|#value| #ttl);
                (#value, #result, #start)
            }))
        }
    };
    let doc = "Stores `value` as the result of `{f}` for these arguments.";
    Companion {
        name: "save_to_cache",
        doc,
        signature,
        output: done.clone(),
        body: Body::Future(body),
    }
}

/// The type of `save_to_cache`'s value. It is exact where it can be, so that `"x".into()` is inferred.
fn saved_type(function: &Function, generics: &mut Generics) -> TokenStream {
    let (private, output) = (private(function), &function.output);
    if TypeFacts::of(output).borrows {
        function.apparent_result().0.to_token_stream()
    // An `impl` block's parameters are out of sight, so any method's output may be generic.
    } else if !function.is_method && !function.parameters().any(|it| mentions(output, it)) {
        let is_result = quote!({ #[allow(unused_imports)] use #private::NotResult as _; #private::Returns::<#output>::IS_RESULT });
        quote!(<#output as #private::Cached<#is_result>>::Value)
    } else if !arguments_of(output, |name| name == "Result").is_empty() {
        quote!(<#output as #private::Cached<true>>::Value)
    // A named parameter would have to be given in every turbofish, so only where there is none.
    } else if function.parameters().next().is_none() {
        generics.params.push(parse_quote!(CachedValue));
        generics
            .make_where_clause()
            .predicates
            .push(parse_quote!(#output: #private::Saves<CachedValue>));
        quote!(CachedValue)
    } else {
        quote!(impl #private::Savable<#output>)
    }
}

/// They take `&self` on a method, and only those other arguments that `region` names.
fn for_all(function: &Function, done: &TokenStream) -> [Companion; 2] {
    let (private, region) = (private(function), hidden("region"));
    let (all, inputs) = signature::declared(function);
    let (mut signature, mut borrows) = (Signature::default(), TokenStream::new());
    for (input, argument) in inputs.iter().zip(&function.arguments) {
        let name: &Ident = &argument.name;
        if matches!(argument.kind, Kind::Receiver) {
            signature.receiver = quote!(&#name,);
        } else if argument.is_named_in(&function.options.region) {
            signature.inputs.extend(quote!(#input,));
            borrows.extend(call::borrow_pattern(argument));
            let mut parameters = all
                .type_params()
                .map(|it| &it.ident)
                .chain(all.lifetimes().map(|it| &it.lifetime.ident));
            if parameters.any(|it| mentions(input, it)) {
                signature.generics = all.clone();
            }
        }
    }
    let (define_region, site) = (call::region_of(function), call::site(function));
    let find_region = quote!(move || { #borrows #define_region #region.clone() });
    [
        (
            "invalidate_all",
            quote!(Invalidate),
            "Removes every entry of `{f}` in its region, with one write.",
        ),
        (
            "expire_all",
            quote!(Expire),
            "Makes every entry of `{f}` in its region stale, with one write.",
        ),
    ]
    .map(|(name, change, doc)| Companion {
        name,
        doc,
        signature: signature.clone(),
        output: done.clone(),
        body: Body::Future(
            quote!(#private::change_all(#private::ToAll::#change, #site, #find_region)),
        ),
    })
}
