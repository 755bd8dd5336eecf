// Package test has the black-box tests of package crowdcache: real peers on loopback, around a
// real origin, driven through the public API.
//
// Those in defaults_test.go run at the shipped settings, and assert what holds whatever the timing.
// Most others raise the site's waits, so that they can also assert where each response came from.
package test
