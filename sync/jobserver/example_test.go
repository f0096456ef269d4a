package jobserver_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"

	"github.com/pipepost/pipepost/sync/jobserver"
)

// A child runs in one slot of two, and takes the other from the pipe.
func Example() {
	pool, err := jobserver.New(2)
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	release, err := pool.Acquire(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	cmd := exec.Command("sh", "-c", `token=$(head -c1 <&3); echo "child took $token"; printf %s "$token" >&4`)
	cmd.Stdout = os.Stdout
	if err := pool.Configure(cmd); err != nil {
		log.Fatal(err)
	}
	fmt.Println(cmd.Run(), release())
	// Output:
	// child took +
	// <nil> <nil>
}
