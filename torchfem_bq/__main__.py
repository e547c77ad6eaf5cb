from torchfem_bq.cli import main

main()
