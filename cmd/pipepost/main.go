// Pipepost gives shell scripts queues and locks, and shows what the processes that
// use them are doing. Run "pipepost help" for its commands.
package main

import (
	"os"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
)

// version is set by -ldflags "-X main.version=...".
var version string

func main() {
	child.GuardIfGuardian()
	os.Exit(run(os.Args[1:]))
}
