"""One self-contained HTML page about one result or many.

A `Subject` becomes an entry, which is plain JSON, and `document` puts entries in a page. The scripts in
`assets/` show them.

subject -> planes -> sampling -> levels -> encoding -> view -> entries -> document
"""
