// Polyglot talks to a Node.js child over a link on the child's standard input
// and output. First run "npm ci" in this directory.
package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
)

var script = flag.String("script", besideSource("child.mjs"), "path of the Node.js program")

type request struct {
	Text string `msgpack:"text"`
}

type reply struct {
	Words  []string `msgpack:"words"`
	SHA256 []byte   `msgpack:"sha256"`
}

func main() { demo.Main(parent, nil) }

func parent() {
	ctx := context.Background()
	fromChild, stdout, err := os.Pipe()
	demo.Check(err)
	stdin, toChild, err := os.Pipe()
	demo.Check(err)
	node := exec.Command("node", "--", *script)
	node.Stdin, node.Stdout, node.Stderr = stdin, stdout, os.Stderr
	demo.Launch("node", node, nil)
	demo.Check(errors.Join(stdin.Close(), stdout.Close())) // the child's ends

	child := link.New(fromChild, toChild)
	defer child.Close() // which ends the child's input, and so the child
	long := strings.Repeat("more than a pipe holds ", 10_000)
	for _, text := range []string{"hello from Go", "héllo 世界", long} {
		var r reply
		demo.Check(child.Send(ctx, request{text}))
		if err := child.Receive(ctx, &r); err != nil {
			demo.Check(fmt.Errorf("no reply from node: %w", err))
		}
		sum := sha256.Sum256([]byte(text))
		demo.Require(slices.Equal(r.Words, strings.Fields(text)) && slices.Equal(r.SHA256, sum[:]), "Go and Node.js disagree")
		fmt.Printf("sent %d bytes; Node.js found %d words, and a SHA-256 that begins %x\n", len(text), len(r.Words), r.SHA256[:4])
	}
}

func besideSource(name string) string {
	_, source, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(source), name)
}
