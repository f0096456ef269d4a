//go:build !linux

package sys

// Every other package imports this one, so this is the only error shown.
const _ int = "Pipepost needs Linux: build with GOOS=linux"
