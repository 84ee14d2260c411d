// Package cluster follows the manual's Kubernetes recipes on a live cluster. "make cluster"
// starts one with run.sh, and runs these tests in the namespaces of its node, from where they
// reach pods and Services.
//
// A case begins with newSite, which gives it a namespace, a primary and a shell of its own, so
// that cases can run at once. It is a module of its own, to stay out of "make test".
package cluster
