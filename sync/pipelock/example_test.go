package pipelock_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/pipepost/pipepost/sync/pipelock"
)

// A shell script waits for a mutex that a Go program holds.
func Example() {
	dir, err := os.MkdirTemp("", "pipelock")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "lock")

	m, err := pipelock.OpenMutex(path, pipelock.Plain)
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	if err := m.Lock(context.Background()); err != nil {
		log.Fatal(err)
	}

	script := exec.Command("sh", "-c", `exec 3<>"$0"; read -r _ <&3; echo "then the script"; echo >&3`, path)
	script.Stdout = os.Stdout
	if err := script.Start(); err != nil {
		log.Fatal(err)
	}
	fmt.Println("first Go")
	if err := m.Unlock(); err != nil {
		log.Fatal(err)
	}
	if err := script.Wait(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// first Go
	// then the script
}
