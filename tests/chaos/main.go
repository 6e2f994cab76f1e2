// Chaos breaks a store in the lab at random while clients read and append, then has Porcupine check that the
// history is linearizable. Start it with ./run.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"sync"
	"time"
)

const clientsThroughService = 4

func main() {
	duration := flag.Duration("duration", 90*time.Second, "how long to go on starting faults")
	seed := flag.Uint64("seed", rand.Uint64N(1_000_000), "decides the sequence of faults")
	replicas := flag.Int("replicas", 3, "the size of the store")
	durability := flag.String("durability", "Quorum", "Async shows that the check can fail")
	lab := flag.String("lab", "tests/lab/lab", "the lab's script")
	flag.Parse()
	log.SetFlags(log.Ltime)
	log.Printf("seed %d", *seed)
	if err := run(&cluster{lab: *lab, replicas: *replicas}, *durability, *duration, *seed); err != nil {
		log.Fatal(err)
	}
}

func run(store *cluster, durability string, duration time.Duration, seed uint64) error {
	if err := store.create(durability); err != nil {
		return err
	}
	record := newHistory()
	writing, stopWriting := context.WithCancel(context.Background())
	var clients sync.WaitGroup
	for index := range clientsThroughService + store.replicas {
		// The others stay with one pod, so that a primary that is cut off keeps its clients.
		address := func() string { return store.service }
		if index >= clientsThroughService {
			address = func() string { return store.primaryPortOf(index - clientsThroughService) }
		}
		clients.Go(func() { work(writing, index, address, store.password, record) })
	}

	counts, err := inflictFor(store, duration, rand.New(rand.NewPCG(seed, 0)), record)
	stopWriting()
	clients.Wait()
	if err == nil {
		err = readEverything(store.service, store.password, record)
	}
	if err == nil {
		log.Printf("faults: %v", counts)
		err = check(record.operations)
	}
	if err != nil {
		return fmt.Errorf("%w\nthe store is left in the namespace %s", err, namespace)
	}
	status, err := store.status()
	log.Printf("linearizable, through %d epochs", status.Epoch)
	return errors.Join(err, store.remove())
}
