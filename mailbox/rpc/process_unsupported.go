//go:build !linux && !darwin && !freebsd

package rpc

import "os/exec"

// No worker is ever started on a system that has no back end.

func startInOwnGroup(*exec.Cmd) {}
func killGroup(int)             {}
func killTree(int)              {}
