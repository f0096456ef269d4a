//go:build !native

package main

var native nativePeers
