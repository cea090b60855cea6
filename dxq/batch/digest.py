from dxq.store.storage import digest as digest
