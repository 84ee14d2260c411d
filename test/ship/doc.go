// Package ship tests what users install: the chart, the examples, the alert rules, the
// dashboard, the image, the archives and the Debian package. "make check" builds those and
// runs it.
//
// It is a module of its own, to keep the Kubernetes types out of the main one. The
// tests need Linux and root. They share a network namespace that has only loopback, so
// that shipped settings can keep their ports and wildcard addresses, and so they run
// one at a time.
package ship
